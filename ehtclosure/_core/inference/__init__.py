"""Samplers and their diagnostics. They see only a log density and its curvature."""
