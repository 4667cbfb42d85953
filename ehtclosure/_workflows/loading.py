"""Opening a stored result again."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ehtclosure._errors import InputError, warn
from ehtclosure._workflows.components.result import ComponentFit
from ehtclosure._workflows.sampling.result import Posterior
from ehtclosure._workflows.sampling.stored import is_fit, read_folder, with_data


def load(folder: str | os.PathLike[str], observations: Any = None) -> Any:
    """Open a folder of this or an earlier release, and repeat its warnings.

    One that `fit` wrote gives a `ComponentFit`, and one that `sample` wrote a `Posterior`. The
    draws of that are those of ``draws.fits``, and each of its `others` has only a `mean`.

    Parameters
    ----------
    observations
        The data that were sampled. They are needed only to plot the fit of a folder that has no
        ``visibilities.nc``, and are ignored otherwise.
    """
    is_name = isinstance(folder, str | os.PathLike)
    if not is_name or not (path := Path(folder).expanduser()).is_dir():
        raise InputError(
            f"{folder} is not a folder; give the one that ehtclosure sample or fit wrote"
        )
    main, *others = read_folder(path)
    for text in main.summary["warnings"]:
        warn(text)
    if is_fit(main.summary):
        return ComponentFit(main.summary, main)
    if observations is not None and "calibrated" not in main.values:
        main = with_data(main, observations, path)
    return Posterior(main.summary, main, tuple(Posterior(each.summary, each) for each in others))
