"""The state at any times, within one tolerance.

H goes down once: `request.py` reads and checks it, `choice.py` picks a method and plans it, and `running.py` runs that.

Of the other folders, it may import `inputs`, `linear`, `operators`, `propagation` and `runtime`.
"""
