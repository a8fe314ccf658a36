"""Any H, by steps whose lengths adapt in one loop on the device.

A method only steps (`magnus.py`, `explicit.py`). `pulse_scan.py` looks over H(t), and `pieces.py` cuts the run where
it is not smooth. `attempt.py` tries a step within a piece, `errors.py` measures it, and `control.py` chooses the next
length. `loop.py` goes from one output to the next, and `derivative.py` replays its steps.
"""
