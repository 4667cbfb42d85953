"""Where stored pickles look for `GainPrior`. Code imports it from ``gains.prior``."""

from ehtclosure._core.gains.prior import GainPrior

__all__ = ["GainPrior"]
