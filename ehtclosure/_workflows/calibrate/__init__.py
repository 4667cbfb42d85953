"""``ehtclosure calibrate``: a self-calibrated copy of a file."""
