"""Any H, by steps whose lengths adapt in one loop on the device.

`method.py` chooses a way to step (`magnus.py`, `exponential.py`, `explicit.py`) from a `survey.py` of H(t), and
`pulses/` cuts the run where H(t) is not smooth. `attempt.py` tries a step, `errors.py` measures it, and `control.py`
chooses the next length. `drift.py` follows errors that may grow.
`to_outputs.py` integrates to the next outputs, and `loop.py` to the end.
`derivative.py` records the steps, and `replay.py` takes them again.
"""
