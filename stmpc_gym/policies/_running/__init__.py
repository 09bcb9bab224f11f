"""The way from a policy to its costs.

`entrance` turns whatever the user passes into an `Evaluator`, once. There is one kind of evaluator for each
way of running: `evaluator` has the table in the kernel and the stepped policy, and `own_env` has the user's
own environment.
"""
