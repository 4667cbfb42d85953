"""``examples/pipeline.py`` on both bands of M87: do ehtim's functions and ours give one image?"""

import runpy
import sys
from pathlib import Path

from common import quiet, real_files, show

import ehtclosure

EXAMPLES = Path(__file__).parents[1] / "examples"
DAYS = "SR1_M87_2017_101_*", "SR1_M87_2017_095_*"


def measure(pattern):
    sys.path.append(str(EXAMPLES))
    ehtclosure.register()
    example = runpy.run_path(str(EXAMPLES / "pipeline.py"))
    with quiet():
        obs = example["scan_averages"](*real_files(pattern))
        example["pipeline"](
            obs, *example["OURS"], npix=16, iterations=1
        )  # loads the compiled loops
        _, seconds, correlation = example["both_ways"](obs)
    speed_up = seconds["ehtim"] / seconds["ehtclosure"]
    return {"data": pattern, **seconds, "speed-up": speed_up, "correlation": correlation}


if __name__ == "__main__":
    show(list(map(measure, DAYS)), "Seconds with each, and the correlation of the images")
