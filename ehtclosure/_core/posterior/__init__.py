"""The posterior of an image: its density, the search for it, and exact draws from it."""
