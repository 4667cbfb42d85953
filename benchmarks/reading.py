"""Time and memory of reading a large UVFITS file, and of refusing a gzip bomb under a 3 GB cap."""

import gzip
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import show

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from uvfits_maker import Maker

READ = """
import resource, sys, time
from ehtclosure import InputError
from ehtclosure._io.load import load_bands
began = time.perf_counter()
try:
    outcome = f"{sum(len(band.data) for band in load_bands(sys.argv[1]))} rows"
except InputError as error:
    outcome = str(error).split(": ")[-1]
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print(time.perf_counter() - began, int(peak) // 1024, outcome)
"""


def measure(path):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)

    line = [sys.executable, "-c", READ, path]
    result = subprocess.run(line, check=True, capture_output=True, text=True, preexec_fn=cap)
    seconds, peak, outcome = result.stdout.strip().split(" ", 2)
    size = path.stat().st_size / 2**20
    return {
        "file": path.name,
        "MB": size,
        "seconds": float(seconds),
        "peak MB": peak,
        "outcome": outcome,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        large, bomb = Path(folder, "large.uvfits"), Path(folder, "bomb.gz")
        hours = np.add.outer(np.arange(1.0, 7.6, 0.1), np.arange(90) / 1800).ravel()
        layout = {"offsets": (np.arange(4) * 16e6,), "widths": ((1e6,) * 4,), "channels": 16}
        Maker(**layout, hours=hours, integration=2.0, sigma=0.3).write(large)
        bomb.write_bytes(gzip.compress(bytes(2**24)) * 320)
        show([measure(large), measure(bomb)], __doc__)
