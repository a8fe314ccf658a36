"""The state at any times, within one tolerance.

`request.py` reads and checks the arguments, `choice.py` picks a `Method` by rules, `running.py` runs it in each
direction of time, and `report.py` gives values, a warning or an error. `march.py` is the loop over known steps, and
`refinement.py` the check of derivatives. Both serve a constant H and the replay of adaptive steps.

Of the other folders, it may import `inputs`, `linear`, `operators`, `propagation`, `runtime` and `shifted`.
"""
