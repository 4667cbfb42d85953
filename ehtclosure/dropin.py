"""What takes the place of ehtim's own functions, with their signatures.

``from ehtclosure.dropin import selfcal`` replaces ``eh.selfcal``.
"""

from ehtclosure._plugin.dropin import selfcal

__all__ = ["selfcal"]
