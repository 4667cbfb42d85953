"""Covariant closure and gain-marginalised likelihoods for eht-imaging.

``__init__.pyi`` lists the public interface. Each name loads on first use, so importing the package
neither imports nor patches ehtim.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
