"""Any H, by steps whose lengths adapt in one loop on the device.

A method only steps (`magnus.py`, `explicit.py`). `attempt.py` tries a step within one of the `pieces.py` on which H(t)
is smooth, `errors.py` measures it, and `control.py` chooses the next length. `loop.py` goes from one output to the
next, and `derivative.py` replays its steps.
"""
