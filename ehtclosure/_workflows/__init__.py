"""The commands, one to a folder, and the folders that they share."""
