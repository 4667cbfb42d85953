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
    real_files,
    show,
)

import ehtclosure
from ehtclosure._workflows.data.observed import load_averaged
from ehtclosure._workflows.image.methods import Methods
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.image.result import reconstruct_each
from ehtclosure._workflows.image.scene import build_scene

OTHERS = "vlba/J*.fits", "vlba/0235*", "vlba/3C345*", "vlba/M87*.uvfits", "3C279APR*", "*SGRA*"
M87_DAYS = M87_BANDS, "SR1_M87_2017_095*", "*M87_2018*", "hard/*M87_2018*"
PAIRS = M87_BANDS, "SR1_M87_2017_095*", "*M87_2018*", "SR1_3C279*"


def image(bands):
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = reconstruct_each(Methods(build_scene(bands, Settings())), ["closure"])
    return results["closure"], [str(each.message) for each in caught]


def known_skies(options):
    for name, array in itertools.product(skies.SKIES, skies.ARRAYS):
        case = skies.observe(name, array, options.seed)
        result, said = image([case.band])
        overlap = case.overlap(result.pixels, result.settings["fov"])
        yield {"sky": name, "array": array, "overlap": overlap, "warnings": len(said)}


def closure_and_marginal(options):
    """As `compare` makes them: with no options, and with the field and flux of the EHT's images."""
    for pattern, given in itertools.product(M87_DAYS, ({}, {"fov": 128, "flux": 0.6})):
        files = real_files(pattern)
        result = ehtclosure.compare(files, baseline=False, **given)
        print(files[0].name, given, result.verdict, flush=True)
        if options.output:
            result.save(options.output / f"{files[0].stem}-{len(given)}", overwrite=True)
        correlation = result.correlation.loc["closure", "marginal"]
        yield {"data": files[0].name[:20], "given": given, "correlation": correlation}


def real(options):
    sources = [(real_files(files), model) for files, model in WITH_CLEAN.values()]
    sources += [(real_files(pattern), None) for pattern in PAIRS]
    sources += [([path], None) for pattern in OTHERS for path in real_files(pattern)]
    for files, model in sources:
        result, said = image(load_averaged(files, Settings()))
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


if __name__ == "__main__":
    parts = {part.__name__: part for part in (known_skies, real, closure_and_marginal)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--seed", type=int, default=0, help="of the skies and their errors")
    parser.add_argument("-o", "--output", type=Path, help="keep the real files' images here")
    options = parser.parse_args()
    for name in options.parts:
        show(list(parts[name](options)), name)
