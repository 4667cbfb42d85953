"""The ``ehtclosure`` command."""
