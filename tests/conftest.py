import functools
import os
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.utils import iers
from threadpoolctl import threadpool_limits

import ehtclosure
from ehtclosure._core.sky import simulate

os.environ.setdefault("MPLBACKEND", "Agg")
# ehtim asks astropy for sidereal times, and astropy would fetch the newest tables for them.
iers.conf.auto_download = False

# The tests already run one to a core.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)

GAIN_ERRORS = ehtclosure.GainPrior(amp=0.1)


@pytest.fixture(scope="session")
def real_file():
    """Finds one of the public observations by a glob pattern."""
    folder = os.environ.get("EHTCLOSURE_DATA")
    if not folder:
        pytest.skip("EHTCLOSURE_DATA does not name the folder of real observations")

    def find(pattern):
        (path,) = Path(folder).glob(pattern)
        return path

    return find


@pytest.fixture(scope="session")
def real_obs(real_file):
    """Loads a public observation with ehtim's own reader. Copy it before changing it."""
    import ehtim

    @functools.cache
    def load(pattern):
        with warnings.catch_warnings(action="ignore"):
            return ehtim.obsdata.load_uvfits(str(real_file(pattern)))

    return load


@pytest.fixture
def registered():
    ehtclosure.register()
    yield
    ehtclosure.unregister()


@pytest.fixture
def m_rings(monkeypatch):
    """ehtim 1.3 builds them with a name that numpy 2 has dropped."""
    monkeypatch.setattr(np, "complex_", np.complex128, raising=False)


@pytest.fixture
def blank_pages(monkeypatch):
    """Reports are built but not rendered, which takes seconds. One test of each renders it."""
    from matplotlib.backends.backend_pdf import PdfPages
    from matplotlib.figure import Figure

    save = PdfPages.savefig
    monkeypatch.setattr(PdfPages, "savefig", lambda pages, figure, **_: save(pages, Figure()))


@pytest.fixture
def truth():
    from ehtclosure._adapters.sky import image_of

    pixel = 8 * simulate.MICROARCSECOND
    return image_of(simulate.source_image("crescent", npix=16), pixel, simulate.TARGET)


@pytest.fixture
def band():
    """A crescent seen by the EHT at high S/N, with 10 % gain errors and random phases."""
    coverage = simulate.eht_coverage(np.arange(1.0, 7.6, 0.5), integration=1200)
    pixels = simulate.source_image("crescent", npix=16)
    return simulate.observe(coverage, pixels, 128, GAIN_ERRORS, np.random.default_rng(0))


@pytest.fixture
def obs(band):
    from ehtclosure._adapters.observation import obsdata_of

    return obsdata_of(band)


@pytest.fixture
def uvfits(obs, tmp_path):
    """The simulated observation, as ehtim saves it."""
    path = tmp_path / "clean.uvfits"
    obs.save_uvfits(str(path))
    return path


@pytest.fixture
def cli(capsys):
    """Runs the command in this process; returns its status, output and error lines."""
    from ehtclosure._cli.main import main

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        return status, captured.out, captured.err.splitlines()

    return run


@pytest.fixture(scope="module")
def short_warm_up():
    from ehtclosure._core.tuning import sampler, search

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", ehtclosure.DataWarning)
        for module, values in {
            search: {
                "PILOTS": 1,
                "ENOUGH_AGREEING": 2,
                "MOST_REFITS": 1,
                "FITTED": (120, 2, 2, 60),
            },
            sampler: {"WARM_UP": (600, 600), "SEGMENT": 1500},
        }.items():
            for name, value in values.items():
                patch.setattr(module, name, value)
        yield
