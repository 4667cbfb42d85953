"""What the benchmarks share: the real data, a timer and a table printer."""

import contextlib
import io
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

warnings.simplefilter("ignore")

M87_LOW = "SR1_M87_2017_101_lo_*"
M87_BANDS = "SR1_M87_2017_101_*"


def real_files(pattern):
    folder = os.environ.get("EHTCLOSURE_DATA")
    if not folder:
        print("skipped: EHTCLOSURE_DATA does not name the folder of real observations")
        sys.exit(0)
    return sorted(Path(folder).glob(pattern))


def quiet():
    return contextlib.redirect_stdout(io.StringIO())


def m87():
    """The low band of 11 April 2017, scan-averaged and at 10 s, and the reference image."""
    (path,), (reference,) = real_files(M87_LOW), real_files("M87_2017_101_reference.fits")
    with quiet():
        import ehtim

        raw = ehtim.obsdata.load_uvfits(str(path))
        raw.add_scans()
        image = ehtim.image.load_fits(str(reference))
        image.rf, image.ra, image.dec = raw.rf, raw.ra, raw.dec
        return {"scans": raw.avg_coherent(0, scan_avg=True), "10 s": raw}, image


def seconds(function, budget=1.0):
    """The median time of a call, over as many calls as fit in `budget` seconds."""
    times = []
    with quiet():
        while sum(times) < budget:
            start = time.perf_counter()
            function()
            times.append(time.perf_counter() - start)
    return float(np.median(times))


def side_by_side(*functions, rounds=15):
    """Median times, measured in turns so that a busy spell of the machine slows all alike."""
    turns = [[seconds(function, 0.1) for function in functions] for _ in range(rounds)]
    return np.median(turns, axis=0)


def show(rows, title):
    print(f"\n{title}")
    print(pd.DataFrame(rows).to_string(index=False, float_format=lambda x: f"{x:.4g}"), flush=True)
