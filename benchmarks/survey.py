"""Surveys of M87 on 64² pixels: two cores against one, memory, and images per core-hour."""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from common import M87_BANDS, real_files, show
from threadpoolctl import threadpool_limits

import ehtclosure
from ehtclosure._workflows.imaging.methods import Methods
from ehtclosure._workflows.imaging.scene import load_scene
from ehtclosure._workflows.imaging.schedule import follow_schedule
from ehtclosure._workflows.imaging.stock_rounds import stock_minimiser
from ehtclosure._workflows.options.image import Settings

FILES = [str(path.resolve()) for path in real_files(M87_BANDS)]


def survey(runs, workers):
    """The whole command, from start-up to report."""
    with tempfile.TemporaryDirectory() as folder:
        plan, fluxes = Path(folder, "survey.toml"), np.linspace(0.5, 0.7, runs).tolist()
        plan.write_text(
            f"files = {FILES}\n[settings]\nfov = 128\nnpix = 64\nstart = 'gaussian'\n"
            f"[grid]\nflux = {fluxes}\n"
        )
        command = [
            sys.executable,
            "-m",
            "ehtclosure",
            "survey",
            plan,
            "-o",
            folder,
            "--workers",
            str(workers),
        ]
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                peak = max(
                    peak, sum(each.memory_info().rss for each in [process, *process.children()])
                )
            time.sleep(0.1)
        elapsed = time.perf_counter() - began
        assert process.returncode == 0
    return {
        "runs": runs,
        "workers": workers,
        "seconds": elapsed,
        "peak MB": peak / 1e6,
        "images per core-hour": 3600 * runs / (elapsed * workers),
    }


def in_stock_imager(terms, ttype):
    """One image by the same schedule in ehtim's Imager, not counting start-up or loading."""
    methods = Methods(
        load_scene(
            FILES, Settings.parse({"fov": 128, "npix": 64, "flux": 0.6, "start": "gaussian"})
        )
    )
    with threadpool_limits(1):
        elapsed = follow_schedule(
            methods.scene,
            methods.closures,
            "ehtim",
            stock_minimiser(methods.scene, terms, ttype=ttype),
        ).seconds
    return {"terms": " + ".join(terms), "ttype": ttype, "images per core-hour": 3600 / elapsed}


if __name__ == "__main__":
    rows = [survey(20, 2), survey(200, 2), survey(200, 1)]
    show(rows, "Surveys with the closure method")
    print(f"two cores are {rows[2]['seconds'] / rows[1]['seconds']:.2f} times as fast as one")
    ehtclosure.register()
    diagonal = "cphase_diag", "logcamp_diag"
    cases = (("cphase_cov", "logcamp_cov"), "direct"), (diagonal, "direct"), (diagonal, "fast")
    show([in_stock_imager(*case) for case in cases], "The same schedule in ehtim's Imager")
