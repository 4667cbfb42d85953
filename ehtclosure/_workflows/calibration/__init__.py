"""Calibrating a file or an ``Obsdata`` against a model of the sky."""
