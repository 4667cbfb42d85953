"""``kinematics`` as users run it: on real epochs beside the published speeds, and against time.

The timed epochs are those of ``moving_jets.py``, saved as UVFITS. They run one after another, with
nothing beside them.
"""

import argparse
import tempfile
from pathlib import Path

import mojave
import moving_jets
import numpy as np
from common import ehtim_seconds, quiet, real_files, resumed, show, watched

import ehtclosure
from ehtclosure._adapters.observation import obsdata_of

FILES = {"TXS 0506+056": "epochs/0506+056*", "3C 279": "**/SR1_3C279_2017_*"}
SHOWN = ["feature", "robust", "motion", "epochs", "distance", "speed", "speed_std"]


def real(name, folder):
    watched("kinematics", *real_files(FILES[name]), "-o", folder / name, "--overwrite")
    result = ehtclosure.load(folder / name)
    features = result.features.assign(distance=lambda t: np.hypot(t["east"], t["north"]))
    return {"features": features[SHOWN].to_dict("records"), "warnings": result.summary["warnings"]}


def mojaves_speeds():
    rows = mojave.components().query("source == '0506+056'")
    for feature, own, speed, error in mojave.their_speeds(rows):
        years = rows["date"][own].dt.year
        about = {"feature": feature, "from": years.min(), "to": years.max()}
        yield about | {"distance": 1e3 * rows["r"][own].mean(), "speed": speed, "speed_std": error}


def timed(count, seed=1100):
    epochs, knots, resolution = moving_jets.jet(seed, count)
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{number}.uvfits" for number in range(count)]
        with quiet():
            for band, path in zip(epochs, files, strict=True):
                obsdata_of(band).save_uvfits(path)
        cost = watched("kinematics", *files, "-o", f"{folder}/out")
        scores = moving_jets.scored(ehtclosure.load(f"{folder}/out"), knots, resolution)
    return {"epochs": count} | cost | moving_jets.totals([{"together": scores}], "together")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["real", "time"])
    parser.add_argument("-o", "--output", type=Path, default=Path("build/kinematics"))
    options = parser.parse_args()
    if "real" in options.parts:
        for name in FILES:
            result = real(name, options.output)
            show(result["features"], name)
            print(*result["warnings"], sep="\n")
        show(mojaves_speeds(), "MOJAVE's robust features of TXS 0506+056")
    if "time" in options.parts:
        (unit,) = resumed(options.output / "ehtim.jsonl", [()], ehtim_seconds)
        rows = resumed(options.output / "time.jsonl", [(20,), (100,)], timed)
        show([row | {"ehtim images": row["seconds"] / unit} for row in rows], "Time and memory")
