"""``ehtclosure fit``: Gaussian components with errors."""
