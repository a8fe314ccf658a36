"""The state at any times, within one tolerance.

H goes down once. `request.py` reads and checks it, `inspection.py` finds its `facts.py`, `choice.py` makes a plan of
those, `running.py` runs that, and `report.py` gives values, a warning or an error.

Of the other folders, it may import `inputs`, `linear`, `operators`, `propagation`, `runtime` and `shifted`.
"""
