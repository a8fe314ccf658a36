"""Any H, by steps whose lengths adapt in one loop on the device.

A method only steps (`magnus.py`, `explicit.py`), and `pulses/` cuts the run where H(t) is not smooth. `attempt.py`
tries a step within a piece, `errors.py` measures it, and `control.py` chooses the next length. `drift.py` follows
errors that may grow. `legs.py` goes to the next outputs, and `loop.py` to the end. `derivative.py`
records the steps for `replay.py`, which `refinement.py` checks.
"""
