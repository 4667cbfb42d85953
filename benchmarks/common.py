"""What the benchmarks share: the real data, a timer and a table printer."""

import contextlib
import io
import itertools
import json
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import loky
import numpy as np
import pandas as pd
import psutil
from astropy.io import fits
from scipy import ndimage
from threadpoolctl import threadpool_limits

from ehtclosure._core.sky.images import align, best_shift, blur, correlation, overlap, regrid
from ehtclosure._io.fits_image import read_pixels
from ehtclosure._io.sky_file import read_sky

warnings.simplefilter("ignore")

M87_LOW = "SR1_M87_2017_101_lo_*"
M87_BANDS = "SR1_M87_2017_101_*"
SGR_A_BANDS = "**/*SGRA*097*"
WITH_CLEAN = {
    "3C 111, 5 GHz": ("vlba/3C111_C.uvf", "vlba/3C111_C.mod"),
    "3C 111, 43 GHz": ("vlba/3C111_Q.uvf", "vlba/3C111_Q.mod"),
    "3C 111, 87 GHz": ("vlba/3C111_W.uvf", "vlba/3C111_W.mod"),
    "3C 273": ("vlba/3C273DEC16.UVP", "vlba/3C273_BU.fits"),
}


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


def command(*arguments):
    """The seconds that ``ehtclosure`` takes, start-up and output included."""
    with tempfile.TemporaryDirectory() as folder:
        return watched(*arguments, "-o", f"{folder}/out")["seconds"]


def watched(*arguments):
    """Those seconds, and the most MB that the command and its workers hold together."""
    began = time.perf_counter()
    most = 0
    line = [sys.executable, "-m", "ehtclosure", *map(str, arguments)]
    with tempfile.TemporaryFile() as log, psutil.Popen(line, stdout=log, stderr=log) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = process, *process.children(recursive=True)
                most = max(most, sum(each.memory_info().rss for each in family))
            time.sleep(0.25)
        log.seek(0)
        assert not process.returncode, log.read().decode()
    return {"seconds": time.perf_counter() - began, "MB": most // 2**20}


def in_own_process(function, *arguments):
    """The seconds that a call takes in a new process, and that process's peak memory in MB."""
    with _processes(1) as pool:
        return pool.submit(_measured, function, arguments).result()


def _measured(function, arguments):
    began = time.perf_counter()
    function(*arguments)
    return {"seconds": time.perf_counter() - began, "MB": peak_megabytes()}


def peak_megabytes():
    """Of this process alone. Its ru_maxrss would start from that of the parent."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024


def side_by_side(*functions, rounds=15):
    """Median times, measured in turns so that a busy spell of the machine slows all alike."""
    turns = [[seconds(function, 0.1) for function in functions] for _ in range(rounds)]
    return np.median(turns, axis=0)


def show(rows, title):
    print(f"\n{title}")
    print(pd.DataFrame(rows).to_string(index=False, float_format=lambda x: f"{x:.4g}"), flush=True)


def clean_model(path, fov, npix):
    """Jy per pixel of the CLEAN components in a Difmap model or a FITS image; `fov` is in µas."""
    if path.suffix == ".mod":
        lines = [line for line in path.read_text().splitlines() if not line.startswith("!")]
        flux, radius, angle = np.array(
            [line.replace("v", "").split()[:3] for line in lines], float
        ).T
        east, north = (1e3 * radius * f(np.radians(angle)) for f in (np.sin, np.cos))
    else:
        table = fits.getdata(path, "AIPS CC")
        flux, east, north = table["FLUX"], 3.6e9 * table["DELTAX"], 3.6e9 * table["DELTAY"]
    edges = np.linspace(-fov / 2, fov / 2, npix + 1)
    return np.histogram2d(-north, -east, (edges, edges), weights=flux)[0]


def against_clean(pixels, fov, observed, pattern):
    """Overlap with the CLEAN model, and our peak over its peak, at the beam and the fitted beam.

    The data's amplitudes over the CLEAN model's show whether that is on their flux scale.
    """
    data = observed.data
    theirs = read_sky(real_files(pattern)[0]).visibilities(data.u, data.v, data.frequency)
    scale = np.median(np.abs(data.vis / np.reshape(theirs, (-1, len(data)))[0]))
    field, npix = 48 * observed.resolution, 480
    images = regrid(pixels, fov, npix, field), clean_model(real_files(pattern)[0], field, npix)
    ours, theirs = (blur(each, 10) for each in images)
    fitted = [observed.beam.restore(each, field / npix).max() for each in images]
    return {
        "overlap": overlap(ours, theirs),
        "peak": ours.max() / theirs.max(),
        "restored peak": fitted[0] / fitted[1],
        "data over CLEAN": scale,
    }


def against_reference(pixels, fov):
    """Correlation of an M87 image, blurred by 5 µas, with the EHT pipeline's of 11 April 2017."""
    reference = read_pixels(real_files("M87_2017_101_reference.fits")[0])
    wide = align(blur(regrid(pixels, fov, 128, 256), 2.5), np.pad(reference, 32))
    return correlation(wide[32:96, 32:96], reference)


def ehtim_seconds():
    """Our unit of time: one image of M87 by ehtim's own terms."""
    arguments = "--method", "ehtim", "--fov", "128", "--flux", "0.6"
    return command("image", *real_files(M87_BANDS), *arguments)


def resumed(path, jobs, measure, one_to_a_core=False):
    """`measure(*job)` for each job. Rows are kept in a file, and never made twice.

    Short runs leave cores idle, so those that are not timed go faster `one_to_a_core`.
    """
    path.parent.mkdir(exist_ok=True, parents=True)
    path.touch()
    done = dict(json.loads(line) for line in path.read_text().splitlines())
    left = [job for job in jobs if repr(job) not in done]
    with contextlib.ExitStack() as stack:
        rows = itertools.starmap(measure, left)
        if one_to_a_core and left:
            pool = stack.enter_context(_processes(loky.cpu_count(), initializer=_on_one_core))
            rows = pool.map(measure, *zip(*left, strict=True))
        for job, row in zip(left, rows, strict=True):
            done[repr(job)] = row
            with path.open("a") as file:
                print(json.dumps([repr(job), row], default=np.generic.item), file=file)
    return [done[repr(job)] for job in jobs]


def _processes(count, **options):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), **options)


def _on_one_core():
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"
    threadpool_limits(1)


def linear_overlap(ours, theirs):
    """Of Q + iU, for two stacks of I, Q and U on one grid, once their Stokes I are aligned."""
    shift = best_shift(ours[0], theirs[0])
    moved = ndimage.shift(ours[1] + 1j * ours[2], shift, order=1)
    other = theirs[1] + 1j * theirs[2]
    return float(np.vdot(moved, other).real / np.linalg.norm(moved) / np.linalg.norm(other))


def polarised_seconds(marks, end):
    """What the flag adds to a run, from the times of its reports of progress."""
    first = marks["warming up"] - marks["estimating the leakage"]
    return first + end - marks["drawing the polarisation"]
