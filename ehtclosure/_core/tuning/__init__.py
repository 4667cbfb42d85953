"""The tuned constants of a posterior that several files share, each with its reason.

Lengths are in nominal resolutions. A log-normal prior is its median and the width of its log.
"""

from ehtclosure._core.tuning import (
    instrument,
    mesh,
    polarisation,
    sampler,
    search,
    sky,
    variability,
)


def values() -> dict[str, object]:
    """All of them. Checkpoints are named by a hash of these, so a change retires the old ones."""
    parts = instrument, mesh, polarisation, sampler, search, sky, variability
    return {f"{p.__name__}.{k}": v for p in parts for k, v in vars(p).items() if k.isupper()}
