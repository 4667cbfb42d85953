"""The options, in groups that the commands compose."""
