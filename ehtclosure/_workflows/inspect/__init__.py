"""``ehtclosure inspect``: what a file holds, with advice."""
