import numpy as np
import pytest

from ehtclosure import GainPrior, InputError, read_gain_prior
from ehtclosure._io.content import decode


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("p.csv", "station,amp\ndefault,0.1\nLM,1.0\n"),
        ("p.CSV", "\ufeffStation ; Amp\r\n\r\nDefault;0,1\r\n;\r\nLM;1\r\n".encode()),
        ("p.csv", 'Gains for M87\n\nsite,width,notes\ndefault,10%,\nLM,100 %,"poor, pointing"'),
        ("p.txt", "station\tamp (%)\ndefault\t10\nLM\t100\n".encode("utf-16")),
        ("p.csv", 'sep=,\n# comment\ndefault,"0,1"\nLM,1\n'),
        ("p.toml", '\ufeff[amp]\r\ndefault = "10%"\r\nLM = 1\r\n'),
    ],
)
def test_prior_files_as_people_save_them(write, name, content):
    assert read_gain_prior(write(content, name)) == GainPrior({"default": 0.1, "LM": 1.0})


def test_prior_files_with_phases_and_time_structure(write):
    table = write("station,amp,phase (deg),offset\ndefault,0.1,inf,0\nLM,,90,0.5\n", "p.csv")
    assert read_gain_prior(table) == GainPrior(
        {"default": 0.1}, {"default": np.inf, "LM": np.pi / 2}, None, {"default": 0, "LM": 0.5}
    )
    toml = write('amp = 0.1\namp_timescale = "90min"\n', "p.toml")
    assert read_gain_prior(toml) == GainPrior(0.1, amp_timescale=1.5)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p.csv", "station,amp\ndefault,0,1\n", "line 2 has more cells"),
        ("p.csv", "station,amp,remarks\ndefault,0,1\n", "column of numbers 'remarks'"),
        ("p.csv", "station,amp\nLM,1\nlm,2\n", "line 3 repeats"),
        ("p.csv", "station,amp\nLM,wide\n", "line 2: the amp width of LM"),
        ("p.csv", "station,amp\nLM,-1\n", "negative"),
        ("p.csv", "station,ampp\nLM,1\n", "did you mean 'amp'"),
        ("p.csv", "station,amp\n", "no width"),
        ("p.toml", "amp = 0,1", "not valid TOML"),
        ("p.toml", "phse = 1", "did you mean 'phase'"),
    ],
)
def test_ambiguous_prior_files_are_refused(write, name, content, message):
    with pytest.raises(InputError, match=message):
        read_gain_prior(write(content, name))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_one_typeset_minus_among_numbers_is_not_taken_for_another_encoding(encoding):
    assert decode("time,phase\r\n3.0,−1.57\r\n".encode(encoding)) == "time,phase\n3.0,-1.57\n"
