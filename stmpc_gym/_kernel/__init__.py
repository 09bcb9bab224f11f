"""All compiled code. Pointers and packed records stay in here, and `simulation` is the one caller.

`controller` knows samples, predictions, inputs and the calendar. `world` moves the plants and loses samples.
`schedulers` read observations alone. `episode` joins the first two, and `polling` joins them without a
calendar. CONTRIBUTING.md has the kernel's rules.
"""
