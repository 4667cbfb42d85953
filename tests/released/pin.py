"""Store the interface and small outputs of a release, for the tests that later ones must pass.

Run it with that release installed, and with ``tests`` on the path:
``python tests/released/pin.py tests/released/COMMIT``. It stores the formats that are newest.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import os
import pickle
import re
import shutil
import sys
import warnings
from pathlib import Path

from simulated import jet_band

import ehtclosure
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._cli.main import main
from ehtclosure._workflows.image.options import Settings

RING = "../70dd553/ring.uvfits"
SMALL = {"fov": 120, "npix": 16, "chains": 2, "budget": 1000, "effective": 10, "workers": 1}
SURVEY = f"""files = ["{RING}"]
max_chi2 = 1000

[settings]
npix = 16
maxit = 12

[grid]
method = ["closure", "marginal"]
"""


def run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main([str(each) for each in arguments])
    return printed.getvalue()


def arguments_of(function):
    return [
        f"{each.kind.name} {each.name}" + f"={each.default!r}" * (each.default is not each.empty)
        for each in inspect.signature(function).parameters.values()
    ]


def public(holder):
    names = {*dir(holder), *getattr(holder, "__annotations__", ())}
    return sorted(name for name in names if not name.startswith("_"))


def surface():
    callables = {}
    attributes = {"": ehtclosure.__all__}
    for name in ehtclosure.__all__:
        value = getattr(ehtclosure, name)
        if inspect.isfunction(value):
            callables[name] = arguments_of(value)
        elif inspect.ismodule(value) or inspect.isclass(value):
            members = getattr(value, "__all__", None) or public(value)
            attributes[name] = [each for each in members if not hasattr(Exception, each)]
            for member in attributes[name]:
                if inspect.isfunction(getattr(value, member, None)):
                    callables[f"{name}.{member}"] = arguments_of(getattr(value, member))
    for name in ("GainPrior", "ModelLikelihood"):  # users construct only these
        callables[name] = arguments_of(getattr(ehtclosure, name))
    commands = re.findall(r"^ {4}(\w+)", run("--help"), re.MULTILINE)
    flags = {
        command: sorted(set(re.findall(r"\[(--[\w-]+)", run(command, "--help"))))
        for command in commands
    }
    return {
        "version": ehtclosure.__version__,
        "callables": callables,
        "attributes": attributes,
        "flags": flags,
        "settings": [each.name for each in dataclasses.fields(Settings)],
    }


def store_outputs():
    Path("inspect.json").write_text(run("inspect", RING, "--json"))
    prior = ehtclosure.GainPrior(amp={"default": 0.1, "LM": 1.0}, amp_timescale=2.0)
    Path("prior.pickle").write_bytes(pickle.dumps(prior))
    ehtclosure.make_image(RING, method="marginal", npix=32).save("pilot.fits", restored=True)
    Path("survey.toml").write_text(SURVEY)
    ehtclosure.survey("survey.toml", "survey", workers=1, progress=False)

    ehtclosure.sample(RING, "posterior", measure="ring", **SMALL)
    obsdata_of(jet_band()).save_uvfits("jet.uvfits")
    ehtclosure.fit("jet.uvfits", "fit", redshift=0.1)
    jets = [ehtclosure.simulate("jet", frequency=each)[0] for each in (8e9, 12e9, 15e9)]
    small = SMALL | {"fov": "12mas", "npix": 48}
    ehtclosure.spectrum([ehtclosure.sample(each, **small) for each in jets], "spectrum")


def pin(folder):
    folder.mkdir()
    os.chdir(folder)
    with warnings.catch_warnings(action="ignore"):
        store_outputs()
    for work in Path().glob("*/checkpoints"):
        shutil.rmtree(work)
    files = {each.name: sorted(os.listdir(each)) for each in Path().glob("*/")}
    for path in [*Path().rglob("*")]:
        if path.suffix in (".pdf", ".png", ".gif", ".lock"):
            path.unlink()  # nothing reads these back
    parts = [
        f" {json.dumps(title)}: " + json.dumps(part).replace('], "', '],\n  "')
        for title, part in (surface() | {"files": files}).items()
    ]
    Path("surface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    pin(Path(sys.argv[1]))
