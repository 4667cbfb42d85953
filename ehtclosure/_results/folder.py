"""Opening a stored result again."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ehtclosure._errors import InputError, warn
from ehtclosure._workflows.fit.result import ComponentFit
from ehtclosure._workflows.sample.result import Posterior
from ehtclosure._workflows.sample.stored import read_folder, with_data
from ehtclosure._workflows.spectrum.result import Spectrum


def load(folder: str | os.PathLike[str], observations: Any = None) -> Any:
    """Open a folder of this or an earlier release, and repeat its warnings.

    It gives a `Posterior`, a `ComponentFit` or a `Spectrum`, whichever was written. The draws of
    a posterior are those of ``draws.fits``, and each of its `others` has only a `mean`.

    Parameters
    ----------
    observations
        The data that were sampled. They are needed only to plot the fit of a folder that has no
        ``visibilities.nc``, and are ignored otherwise.
    """
    is_name = isinstance(folder, str | os.PathLike)
    if not is_name or not (path := Path(folder).expanduser()).is_dir():
        raise InputError(
            f"{folder} is not a folder; give the one that ehtclosure sample, fit or spectrum wrote"
        )
    main, *others = read_folder(path)
    for text in main.summary["warnings"]:
        warn(text)
    if main.summary["kind"] == "components":
        return ComponentFit(main.summary, main)
    if main.summary["kind"] == "spectrum":
        return Spectrum(main.summary, main)
    if observations is not None and "calibrated" not in main.values:
        main = with_data(main, observations, path)
    return Posterior(main.summary, main, tuple(Posterior(each.summary, each) for each in others))
