"""Building closure tables with their covariance, beside ehtim's diagonalised data products."""

from common import quiet, real_files, seconds, show

import ehtclosure
from ehtclosure._adapters.quiet import ehtim


def compare(path):
    with quiet():
        obs = ehtim.obsdata.load_uvfits(str(path))
    for kind, ours, theirs in (
        ("phases", ehtclosure.closure_phases, obs.c_phases_diag),
        ("amplitudes", ehtclosure.log_closure_amplitudes, obs.c_log_amplitudes_diag),
    ):
        our_time, their_time = seconds(lambda ours=ours: ours(obs)), seconds(theirs)
        yield {
            "file": path.name[:24],
            "kind": kind,
            "size": len(ours(obs)),
            "ours ms": 1e3 * our_time,
            "ehtim ms": 1e3 * their_time,
            "speed-up": their_time / our_time,
        }


if __name__ == "__main__":
    patterns = "*M87_2017_101_lo*", "*M87_2018*", "3C279APR13*"
    show([row for each in patterns for path in real_files(each) for row in compare(path)], __doc__)
