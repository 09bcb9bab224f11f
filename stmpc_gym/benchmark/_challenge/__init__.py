"""The challenge. docs/challenge.md has its rules.

`launch` plans an entry's runs and keeps their results. Each run is a fresh process, whose program is `run`.
In that process and its children, `recorder` notes what the entry does. `referee` reads those notes from
outside, and ends a run that breaks a rule.
"""
