"""The parts of a posterior, each with its whole life. ``choose.py`` picks them."""
