import json

import ehtim as eh
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits

from ehtclosure import make_image
from ehtclosure._io.fits_image import read_pixels

SMALL = {"fov": 128, "npix": 16, "flux": 0.6, "maxit": 80, "start": "gaussian"}
OPTIONS = [word for name, value in SMALL.items() for word in (f"--{name}", value)]


def test_image_command_writes_what_ehtim_reads(cli, obs, tmp_path):
    obs.source = "Sgr A* '$\\x$' & co"
    obs.save_txt(str(source := tmp_path / "l'été & co.txt"))
    output = tmp_path / "new folder" / "out.fits"
    options = ["--method", "marginal", "--gain-amp", "0.1,lm=1.0", *OPTIONS]
    status, printed, progress = cli("image", source, "-o", output, *options)
    assert status == 0
    assert "χ²/dof logamp_marg" in printed
    assert progress == ["marginal, round 1 of 6"]
    assert sorted(path.name for path in output.parent.iterdir()) == ["out.fits", "out.png"]

    expected = make_image(source, method="marginal", gain_amp="0.1,LM=1", **SMALL)
    image, header = eh.image.load_fits(str(output)), fits.getheader(output)
    np.testing.assert_array_equal(image.imarr(), expected.pixels)
    assert (image.source, image.fovx()) == (obs.source, pytest.approx(128 * eh.RADPERUAS))
    record = json.loads(header["RECORD"])
    assert (header["EHTCFMT"], header["METHOD"], record["data"]) == (2, "marginal", [source.name])
    np.testing.assert_array_equal(make_image(source, **record["settings"]).pixels, expected.pixels)

    before = output.read_bytes()
    status, _, errors = cli("image", source, "-o", output, *OPTIONS)
    assert (status, output.read_bytes()) == (2, before)
    assert "--overwrite" in errors[0]
    assert cli("image", source, "-o", output, "--overwrite", *OPTIONS)[0] == 0
    assert output.read_bytes() != before


@pytest.mark.parametrize("command", ["image", "compare"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--gain-amp=-0.1"], "negative"),
        (["--gain-amp", "0.1,XX=1"], "'XX', which is not in the array"),
        (["--gain-amp", "0,1"], "decimal points"),
        (["--gain-amp", "absent.csv"], "cannot read"),
        (["--gain-offset", "0.1"], "both given or both auto"),
        (["--npix", "100000"], "from 8 to 1024"),
        (["--npix", "32.5"], "whole number"),
        (["--fov", "5kg"], "fov must be"),
        (["--fov", "5"], "smaller than the resolution"),
        (["--flux", "nan"], "NaN"),
        (["--method", "closur"], "did you mean 'closure'"),
        (["--snrcut", "1e9"], "no degrees of freedom"),
        (["--snrcut", "500"], "no degrees of freedom"),
        (["--colour", "red"], "unrecognized"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(cli, uvfits, tmp_path, command, options, message):
    with fits.open(uvfits, mode="update") as hdus:
        hdus[0].data.data[0] = 0  # its warning must not add a line to a refusal
    status, printed, errors = cli(command, uvfits, "-o", tmp_path / "out", *options)
    assert (status, printed, len(errors)) == (2, "", 1)
    assert message in errors[0]
    assert list(tmp_path.iterdir()) == [uvfits]


def test_compare_command(cli, obs, uvfits, tmp_path):
    obs.rf *= 1.01
    obs.flag_sites(["PV"]).save_txt(str(second := tmp_path / "=high $1$.txt"))
    folder = tmp_path / "comparison"
    options = "--method", "vis_marg", "--workers", 1, *OPTIONS
    assert cli("compare", uvfits, second, "-o", folder, *options)[0] == 0
    methods = ["closure", "marginal", "selfcal", "vis_marg", "ehtim"]
    names = {f"{name}.fits" for name in methods} | {"gains.csv", "summary.json", "report.pdf"}
    assert {path.name for path in folder.iterdir()} == names

    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["version"], summary["methods"]) == (1, methods)
    assert len(summary["chi2"]["ehtim"]) == 7
    assert summary["correlation"]["marginal"]["selfcal"] > 0.95
    np.testing.assert_array_equal(
        read_pixels(folder / "closure.fits"), make_image([uvfits, second], **SMALL).pixels
    )
    gains = pd.read_csv(folder / "gains.csv")
    assert set(gains["band"]) == {"clean.uvfits", "'=high $1$.txt"}
    assert np.median(abs(gains["amp"] - gains["ehtim_amp"])) < 1e-4
    assert np.median(abs(gains["phase"] - gains["ehtim_phase"])) < 1e-4
    assert cli("compare", uvfits, "-o", folder, *OPTIONS)[0] == 2


@pytest.mark.usefixtures("blank_pages")
@pytest.mark.slow
def test_demo_command(cli, tmp_path):
    assert cli("demo", "-o", tmp_path, "--npix", 20, "--maxit", 80, "--workers", 1)[0] == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["correlation"]["truth"]["marginal"] > 0.96
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_inspect_command(cli, band, uvfits):
    status, printed, _ = cli("inspect", uvfits, "--json")
    report = json.loads(printed)
    sizes = np.unique(band.data.time, return_counts=True)[1]
    stations = (1 + np.sqrt(1 + 8 * sizes)) / 2
    assert (status, report["version"], report["visibilities"]) == (0, 2, len(band.data))
    assert report["phase_dof"] == np.sum(sizes - stations + 1)
    assert report["amplitude_dof"] == np.sum(sizes - stations)
    assert report["redundant_sites"] == [["AA", "AP"], ["JC", "SM"]]
    assert "AA-AP, JC-SM" in cli("inspect", uvfits)[1]


@pytest.mark.parametrize(
    ("pattern", "counts"),
    [
        pytest.param("*M87_2017_101_lo*", (7447, 4620, 3936, 2, 1), marks=pytest.mark.slow),
        pytest.param("*M87_2018*b3*", (7317, 3914, 3086, 681, 861), marks=pytest.mark.slow),
        ("3C279APR13*", (2081, 1554, 1473, 4, 7)),
        pytest.param("*M87_2017_101_hi*", (8058,), marks=pytest.mark.slow),
        pytest.param("*M87_2017_095_lo*", (6453,), marks=pytest.mark.slow),
        pytest.param("*3C279_2017*lo*", (13478,), marks=pytest.mark.slow),
        pytest.param("*SGRA*", (17529,), marks=pytest.mark.slow),
    ],
)
def test_every_real_file_goes_through_inspect_and_image(cli, real_file, tmp_path, pattern, counts):
    report = json.loads(cli("inspect", real_file(pattern), "--json")[1])
    keys = (
        "visibilities",
        "phase_dof",
        "amplitude_dof",
        "ehtim_misses_phase",
        "ehtim_misses_amplitude",
    )
    assert tuple(report[key] for key in keys)[: len(counts)] == counts
    assert cli("image", real_file(pattern), "-o", tmp_path / "out.fits", "--maxit", 20)[0] == 0
    assert read_pixels(tmp_path / "out.fits").min() >= 0
