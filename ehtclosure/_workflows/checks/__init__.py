"""Every warning about data or a result, for all commands."""
