"""The wrappers that `register` puts around ehtim's functions. Only they touch its internals."""
