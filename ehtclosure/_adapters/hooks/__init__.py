"""Where our terms enter ehtim. No other folder touches its internals."""
