"""The plugin: `register`, the data terms as ehtim sees them, and `selfcal`."""
