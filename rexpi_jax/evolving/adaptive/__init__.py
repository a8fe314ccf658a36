"""Any H, by steps whose lengths adapt in one loop on the device.

A method only steps (`magnus.py`, `explicit.py`). `control.py` sizes and judges the steps, within the `pieces.py` on
which H(t) is smooth. `loop.py` goes from one output to the next, and `derivative.py` replays its steps.
"""
