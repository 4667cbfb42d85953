"""The pilot runs from which both ``image`` and ``sample`` start."""
