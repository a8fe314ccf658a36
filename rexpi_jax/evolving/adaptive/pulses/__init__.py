"""Find where H(t) is not smooth, so that no step passes over a pulse or a jump.

`waveform.py` makes one signal of H(t), `scan.py` looks over that, and `pieces.py` cuts the run by what was seen.
`moved.py` refuses a derivative that would move one of those cuts.
"""
