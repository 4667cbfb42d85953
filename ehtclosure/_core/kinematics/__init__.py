"""Features that move: linking components across epochs, and fitting their tracks."""
