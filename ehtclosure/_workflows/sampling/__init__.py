"""From files to a posterior: its chains, and what is written."""
