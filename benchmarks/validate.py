"""The README's headline figures, each against a threshold. A stopped run goes on where it was.

Finished measurements are kept in the output folder under a hash of the code, and posteriors keep
their checkpoints there. The exit status is 1 if any figure misses.
"""

import argparse
import hashlib
import itertools
import json
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import posterior_real
import posterior_truth
import selfcal
import skies
import terms
from common import ehtim_seconds, m87, show

import ehtclosure
from ehtclosure._io.guard import Guard
from ehtclosure._io.output import to_json


def kept(folder, name, measure):
    if not (path := folder / f"{name}.json").exists():
        text = to_json(measure())
        with Guard().staged(folder) as scratch:
            (scratch / path.name).write_text(text)
    return json.loads(path.read_text())


def m87_posterior(folder):
    unit = kept(folder, "ehtim", ehtim_seconds)
    for method, least in (("marginal", 0.975), ("closure", 0.965)):
        options = argparse.Namespace(output=folder, method=method, effective=400)
        measure = partial(posterior_real.measure, "M87, 11 April", 0, options, unit)
        row = kept(folder, method, measure)
        yield f"M87 {method}: converged", row["converged"], 1, 1
        yield f"M87 {method}: correlation", row["correlation"], least, 1
        yield f"M87 {method}: diameter", row["diameter"], 39, 45  # published: 42 ± 3


def known_skies(folder):
    table = pd.DataFrame(
        kept(folder, "-".join(case), partial(posterior_truth.measure, *case, 0, 400, folder))
        for case in itertools.product(skies.SKIES, skies.ARRAYS)
    )
    yield "overlap: mean", table["overlap"].mean(), 0.99, 1
    yield "overlap: worst", table["overlap"].min(), 0.98, 1
    yield "bright pixels held: mean", table["pixels in 95"].mean(), 0.93, 1
    yield "bright pixels held: worst", table["pixels in 95"].min(), 0.85, 1


def speed(folder):
    """Ratios wander by 20 % or more, so these are the targets and not the usual figures."""
    observations, image = m87()
    ehtclosure.register()
    for label, obs in observations.items():
        row = kept(folder, f"terms, {label}", partial(terms.against_ehtim, label, obs, image))
        yield f"terms, {label}: speed-up", row["speed-up"], 40 if terms.VERSION < "1.4" else 10, 1e9
        row = kept(folder, f"selfcal, {label}", partial(next, selfcal.compare(label, obs, image)))
        yield f"selfcal, {label}: speed-up", row["speed-up"], 100, 1e9


if __name__ == "__main__":
    parts = {part.__name__: part for part in (m87_posterior, known_skies, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/validate"))
    options = parser.parse_args()
    sources = (Path(each).parent.rglob("*.py") for each in (__file__, ehtclosure.__file__))
    code = b"".join(path.read_bytes() for path in sorted(itertools.chain(*sources)))
    folder = options.output / hashlib.sha256(code).hexdigest()[:12]
    rows = [
        {"figure": name, "value": float(value), "least": least, "passed": least <= value <= most}
        for part in options.parts
        for name, value, least, most in parts[part](folder)
    ]
    show(rows, "The headline figures")
    sys.exit(not all(row["passed"] for row in rows))
