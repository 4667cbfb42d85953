"""The quick image with no options, on known skies and on the real files."""

import argparse
import itertools
import warnings
from pathlib import Path

import skies
from common import (
    M87_BANDS,
    WITH_CLEAN,
    against_clean,
    against_reference,
    command,
    real_files,
    show,
)

from ehtclosure._workflows.imaging.methods import Methods
from ehtclosure._workflows.imaging.result import reconstruct_each
from ehtclosure._workflows.imaging.scene import build_scene
from ehtclosure._workflows.observed import load_averaged
from ehtclosure._workflows.options.image import Settings

METHODS = "closure", "marginal"
OTHERS = "vlba/J*.fits", "vlba/0235*", "vlba/3C345*", "vlba/M87*.uvfits", "3C279APR*", "*SGRA*"
PAIRS = M87_BANDS, "SR1_M87_2017_095*", "*M87_2018*", "SR1_3C279*"


def images(bands, methods=METHODS, **settings):
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = reconstruct_each(Methods(build_scene(bands, Settings(**settings))), methods)
    return results, [str(each.message) for each in caught]


def known_skies(options):
    for name, array in itertools.product(skies.SKIES, skies.ARRAYS):
        case = skies.observe(name, array, options.seed)
        results, said = images([case.band])
        scores = {k: case.overlap(each.pixels, each.settings["fov"]) for k, each in results.items()}
        print(name, array, scores, results["closure"].settings["data_weight"], *said, flush=True)
        yield {"sky": name, "array": array, **scores, "warnings": len(said)}


def faint_jets(options):
    """Whether the fitted part of the field holds a faint jet to its last knot."""
    for stretch, number in itertools.product((1, 2), range(10)):
        band, length = skies.faint_jet(10 * options.seed + number, stretch)
        results, said = images([band], METHODS[:1])
        result = results["closure"]
        field = result._scene.start.pixels[result._scene.window].shape[0] * result._scene.grid.step
        field /= result._scene.observed.resolution
        chi2 = max(result.chi2.values())
        yield {
            "jet": length,
            "field": field,
            "held": field > length,
            "χ²/dof": chi2,
            "warnings": len(said),
        }


def real(options):
    sources = [(real_files(files), model) for files, model in WITH_CLEAN.values()]
    sources += [(real_files(pattern), None) for pattern in PAIRS]
    sources += [([path], None) for pattern in OTHERS for path in real_files(pattern)]
    for files, model in sources:
        results, said = images(load_averaged(files, Settings()), METHODS[:1])
        (result,) = results.values()
        row = {"data": files[0].name[:20], "χ²/dof": max(result.chi2.values())}
        if model:
            row |= against_clean(
                result.pixels, result.settings["fov"], result._scene.observed, model
            )
        if "M87_2017" in files[0].name:
            row["correlation"] = against_reference(result.pixels, result.settings["fov"])
        if options.output:
            result.save(options.output / f"{files[0].stem}.fits", overwrite=True)
        print(
            row, *said, *(note for note in result.notes if "close" in note), sep="\n  ", flush=True
        )
        yield row | {"warnings": len(said)}


def thirds(options):
    """M87 by closures on every third scan, with its field and flux given."""
    bands = load_averaged(real_files(M87_BANDS), Settings())
    for first in range(3):
        part = [band.select(band.data.scan % 3 == first) for band in bands]
        result = images(part, METHODS[:1], fov=128.0, flux=0.6, npix=64)[0]["closure"]
        yield {"third": first, "correlation": against_reference(result.pixels, 128.0)}


def speed(options):
    """The whole command, against the plain Gaussian start with its fixed rules."""
    for pattern in (M87_BANDS, "vlba/3C111_Q.uvf", "vlba/3C273DEC*"):
        plain, default = (
            command("image", *real_files(pattern), "--start", start)
            for start in ("gaussian", "data")
        )
        yield {"data": pattern, "gaussian s": plain, "data s": default, "ratio": default / plain}


if __name__ == "__main__":
    parts = {part.__name__: part for part in (known_skies, faint_jets, real, thirds, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--seed", type=int, default=0, help="of the skies and their errors")
    parser.add_argument("-o", "--output", type=Path, help="keep the real files' images here")
    options = parser.parse_args()
    for name in options.parts:
        show(list(parts[name](options)), name)
