"""Linear polarisation with circular feeds: the instrument, the field, and closure traces."""
