"""``ehtclosure image``: one regularised image."""
