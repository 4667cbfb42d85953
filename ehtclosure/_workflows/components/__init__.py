"""``ehtclosure fit``: a table of components, with their errors."""
