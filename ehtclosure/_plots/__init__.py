"""Figures and reports. They use no pyplot state, so they leave a session untouched."""
