"""The paper's worked matrices and examples, with stations numbered from 0."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ehtclosure import InputError, redundancy
from ehtclosure import matrices as m
from ehtclosure import minimal_sets as sets

S12, S13, S14, S23, S24, S34 = VARIANCE = np.array([2.0, 3, 5, 7, 11, 13])
SIGMA = np.sqrt(VARIANCE)
PSI = [[1, -1, 0, 1, 0, 0], [1, 0, -1, 0, 1, 0], [0, 1, -1, 0, 0, 1], [0, 0, 0, 1, -1, 1]]
KINDS = {
    "phase": (m.phase_design, m.closure_phase_design, m.phase_redundancy_factor),
    "amplitude": (m.amplitude_design, m.closure_amplitude_design, m.amplitude_redundancy_factor),
}
BOTH_KINDS = pytest.mark.parametrize("kind", KINDS)


def chi2(design, sigma, residual):
    values = design @ residual
    return values @ np.linalg.solve(m.closure_covariance(design, sigma), values)


def test_baseline_tables():
    g1, g2, g3 = gains = np.array([17.0, 19, 23])
    assert_array_equal(m.phase_design(2), [[1, -1]])
    assert_array_equal(m.phase_design(3), [[1, -1, 0], [1, 0, -1], [0, 1, -1]])
    assert_array_equal(m.amplitude_design(3), [[1, 1, 0], [1, 0, 1], [0, 1, 1]])
    expected = np.array([[2 + g1 + g2, g1, -g2], [g1, 3 + g1 + g3, g3], [-g2, g3, 5 + g2 + g3]])
    for design, table in ((m.phase_design, expected), (m.amplitude_design, abs(expected))):
        assert_allclose(m.visibility_covariance(design(3), SIGMA[:3], gains**0.5), table)
        assert_allclose(
            m.visibility_covariance(design(2), SIGMA[0], gains[:2] ** 0.5), table[:1, :1]
        )


def test_closure_phase_tables():
    assert_array_equal(m.closure_phase_design(3), [[1, -1, 1]])
    assert_array_equal(m.closure_phase_design(4, maximal=True), PSI)
    assert_array_equal(m.closure_phase_design(4), PSI[:3])
    assert_array_equal(m.mixed_phase_design(4), [*np.eye(3, 6), *PSI[:3]])
    expected = [
        [S12 + S13 + S23, S12, -S13, S23],
        [S12, S12 + S14 + S24, S14, -S24],
        [-S13, S14, S13 + S14 + S34, S34],
        [S23, -S24, S34, S23 + S24 + S34],
    ]
    assert_allclose(m.closure_covariance(PSI, SIGMA), expected)


def test_closure_amplitude_tables():
    design = m.closure_amplitude_design(4)
    assert_array_equal(design, [[0, 1, -1, -1, 1, 0], [1, 0, -1, -1, 0, 1]])
    shared = S14 + S23
    expected = [[S13 + S24 + shared, shared], [shared, S12 + S34 + shared]]
    assert_allclose(m.closure_covariance(design, SIGMA), expected)
    in_the_text = m.closure_amplitude_design(4, maximal=True)
    assert_array_equal(in_the_text[:2], [[1, -1, 0, 0, -1, 1], [1, 0, -1, -1, 0, 1]])
    assert_allclose(
        m.closure_covariance(in_the_text[:2], SIGMA)[0], [S12 + S34 + S13 + S24, S12 + S34]
    )


@pytest.mark.parametrize("n", [5, 6, 9])
def test_recursions(n):
    pairs = (n - 1) * (n - 2) // 2
    smaller = m.phase_design(n - 1)
    top = np.c_[np.ones(n - 1), -np.eye(n - 1)]
    assert_array_equal(m.phase_design(n), np.r_[top, np.c_[np.zeros(pairs), smaller]])
    maximal = m.closure_phase_design(n, maximal=True)
    assert_array_equal(maximal[:pairs], np.c_[smaller, np.eye(pairs)])
    assert_array_equal(maximal[pairs:, n - 1 :], m.closure_phase_design(n - 1, maximal=True))
    inverse = np.r_[np.eye(n - 1, n - 1 + pairs), np.c_[-smaller, np.eye(pairs)]]
    assert_allclose(np.linalg.inv(m.mixed_phase_design(n)), inverse, atol=1e-12)

    staged = m.closure_amplitude_design(n)
    assert_array_equal(staged[: n - 2, : n - 1], np.c_[np.eye(n - 2), -np.ones(n - 2)])
    assert_array_equal(staged[n - 2 :, n - 1 :], m.closure_amplitude_design(n - 1))
    y = staged[: n - 2, n - 1 :]
    assert (y[0, n - 4], y[0, -1], y[1, 0], y[1, n - 3], *y[-1, -3:]) == (-1, 1, -1, 1, -1, 1, 0)


def test_worked_inverses():
    def scaled_inverse(design, factor):
        return factor * 1e-8 * np.linalg.inv(m.visibility_covariance(design, 1e-4, 1))

    assert_allclose(
        scaled_inverse(m.phase_design(3), 3), np.outer([1, -1, 1], [1, -1, 1]), atol=1e-6
    )
    phases = [
        [2, -1, -1, 1, 1, 0],
        [-1, 2, -1, -1, 0, 1],
        [-1, -1, 2, 0, -1, -1],
        [1, -1, 0, 2, -1, 1],
        [1, 0, -1, -1, 2, -1],
        [0, 1, -1, 1, -1, 2],
    ]
    assert_allclose(scaled_inverse(m.phase_design(4), 4), phases, atol=1e-6)
    amplitudes = 3 * (np.eye(6) + np.fliplr(np.eye(6))) - 1
    assert_allclose(scaled_inverse(m.amplitude_design(4), 6), amplitudes, atol=1e-6)
    assert_allclose(4 * m.closure_precision(PSI[:3], 1), [[2, -1, 1], [-1, 2, -1], [1, -1, 2]])
    assert_allclose(6 * m.closure_precision(m.closure_amplitude_design(4), 1), [[2, -1], [-1, 2]])


@pytest.mark.parametrize(
    ("kind", "n", "divisor"),
    [("phase", 3, 3), ("phase", 4, 4), ("amplitude", 4, 6), ("phase", 7, 7), ("amplitude", 7, 30)],
)
def test_worked_chi2_at_equal_snr_is_the_scaled_maximal_set(kind, n, divisor):
    _, closures, factor = KINDS[kind]
    residual = np.random.default_rng(0).normal(size=n * (n - 1) // 2)
    maximal = closures(n, maximal=True)
    assert chi2(closures(n), 1, residual) == pytest.approx(
        np.sum((maximal @ residual) ** 2) / divisor
    )
    assert factor(n) == pytest.approx(len(maximal) / len(closures(n)))
    assert factor(n) * abs(maximal[0]).sum() == pytest.approx(divisor)


@pytest.mark.parametrize(
    ("kind", "mixed"), [("phase", m.mixed_phase_design), ("amplitude", m.mixed_amplitude_design)]
)
def test_mixed_quantities_keep_the_visibility_chi2(kind, mixed):
    rng = np.random.default_rng(1)
    residual, sigma = rng.normal(size=15), rng.uniform(0.1, 1, 15)
    covariance, design = m.visibility_covariance(KINDS[kind][0](6), sigma, 2.0), mixed(6)
    values = design @ residual
    assert values @ np.linalg.solve(design @ covariance @ design.T, values) == pytest.approx(
        residual @ np.linalg.solve(covariance, residual)
    )


def test_erratum_the_precision_is_not_the_printed_product():
    design, sigma = m.closure_amplitude_design(4), np.arange(1.0, 7)
    printed = np.linalg.pinv(design).T @ np.diag(sigma**-2) @ np.linalg.pinv(design)
    precision = m.closure_precision(design, sigma)
    assert_allclose(precision, np.linalg.inv(m.closure_covariance(design, sigma)))
    assert (precision[0, 0], printed[0, 0]) == pytest.approx((0.022769, 0.065594), abs=1e-6)


def test_nine_sites_have_rank_27_of_378():
    sigma = np.random.default_rng(2).uniform(0.1, 1, 36)
    design = m.closure_amplitude_design(9, maximal=True)
    covariance = m.closure_covariance(design, sigma)
    assert (len(design), np.linalg.matrix_rank(covariance)) == (378, 27)
    assert_allclose(
        m.closure_precision(design, sigma), np.linalg.pinv(covariance, 1e-10), atol=1e-10
    )


@BOTH_KINDS
@pytest.mark.parametrize("n", [4, 5, 8, 14])
def test_every_construction_gives_one_chi2(kind, n):
    rng = np.random.default_rng(n)
    gains = KINDS[kind][0](n)
    residual, sigma = rng.normal(size=len(gains)), 10 ** rng.uniform(-2, 0, len(gains))
    designs = [
        sets.by_reduction(n, kind, sigma),
        sets.by_svd(n, kind),
        sets.most_independent(n, kind, sigma),
    ]
    if kind == "phase":
        designs += [sets.by_reference(n, reference) for reference in range(n)]
    else:
        designs += [sets.by_stages(n), sets.by_ring(n), sets.by_ring(n, rng.permutation(n))]
    expected = np.linalg.lstsq(gains / sigma[:, None], residual / sigma, rcond=None)[0]
    expected = np.sum(((residual - gains @ expected) / sigma) ** 2)
    for design in designs:
        assert len(design) == len(gains) - np.linalg.matrix_rank(gains)
        assert chi2(design, sigma, residual) == pytest.approx(expected, rel=1e-9)
    kernel = m.kernel_design(KINDS[kind][1](n, maximal=True), sigma)
    assert_allclose(m.closure_covariance(kernel, sigma), np.eye(len(designs[0])), atol=1e-9)
    assert np.sum((kernel @ residual) ** 2) == pytest.approx(expected, rel=1e-9)


@BOTH_KINDS
@pytest.mark.parametrize("seed", range(15))
def test_missing_baselines_get_long_loops_only_where_short_ones_fall_short(kind, seed):
    rng = np.random.default_rng(seed)
    pairs = rng.permuted(rng.permutation(m.baselines(9))[: rng.integers(11, 20)], axis=1)
    gains, closures, _ = KINDS[kind]
    design, short = closures(pairs), closures(pairs, maximal=True)
    assert not (design @ gains(pairs)).any()
    assert len(design) == np.linalg.matrix_rank(design) == len(sets.by_svd(pairs, kind))
    is_short = abs(design).sum(axis=1) == (3 if kind == "phase" else 4)
    assert is_short.sum() == (np.linalg.matrix_rank(short) if len(short) else 0)


@pytest.mark.parametrize(
    ("kind", "n", "total", "balanced"),
    [
        ("phase", 3, 1, 1),
        ("phase", 4, 4, 0),
        ("phase", 5, 125, 0),
        ("phase", 6, 46620, 12),
        ("amplitude", 4, 3, 0),
        ("amplitude", 5, 1518, 6),
    ],
)
def test_counts(kind, n, total, balanced):
    assert (sets.count(n, kind), sets.count(n, kind, balanced=True)) == (total, balanced)


def test_independence():
    assert sets.independence(PSI[:1]) == pytest.approx(1)
    assert sets.independence(PSI[:3]) == pytest.approx(16 / 27)
    assert sets.independence(PSI) == 0


@pytest.mark.parametrize(("kind", "n"), [("phase", 6), ("amplitude", 5)])
def test_uniform_snr_gets_a_balanced_set(kind, n):
    assert set(abs(sets.most_independent(n, kind)).sum(axis=0)) == {2}


@pytest.mark.parametrize("seed", range(6))
def test_choice_is_at_least_as_good_as_every_reference_station_and_ring(seed):
    rng = np.random.default_rng(seed)
    noise = 10 ** rng.uniform(-seed / 3, 0, 6)
    sigma = noise[m.baselines(6)].prod(axis=1) * rng.uniform(0.5, 2, 15)
    rules = {
        "phase": [sets.by_reference(6, k) for k in range(6)],
        "amplitude": [sets.by_ring(6, (0, *rest)) for rest in itertools.permutations(range(1, 6))],
    }
    for kind, designs in rules.items():
        best = max(sets.independence(design, sigma) for design in designs)
        assert sets.independence(sets.most_independent(6, kind, sigma), sigma) >= best * (1 - 1e-9)


def test_ring_neighbours_are_used_once():
    neighbours = np.isin(np.diff(m.baselines(7))[:, 0], (1, 6))
    assert set(abs(sets.by_ring(7)).sum(axis=0)[neighbours]) == {1}


def uv_of(positions):
    first, second = m.baselines(len(positions)).T
    return (np.array(positions, float)[first] - np.array(positions)[second]).T


def test_redundancy_of_a_colocated_pair():
    u, v = uv_of([(0, 0), (0.001, 0), (3, 1), (-1, 5)])
    expected = [[1, 0, 0, 0, 0, 0], [0, 1, 0, 1, 0, 0], [0, 0, 1, 0, 1, 0], [0, 0, 0, 0, 0, 1]]
    assert_array_equal(redundancy.redundancy_matrix(u, v, "phase", 0.01), expected)
    assert redundancy.source_dof(4, u, v, "phase", 0.01) == 2
    assert redundancy.source_dof(4, u, v, "phase", 0.01, zero_is_real=True) == 1
    assert redundancy.source_dof(4, u, v, "amplitude", 0.01) == 1
    assert_array_equal(redundancy.redundancy_matrix(u, v, "phase", 1e-6), np.eye(6))


def test_erratum_a_square_has_two_source_phases():
    u, v = uv_of([(0, 0), (1, 0), (1, 1), (0, 1)])
    signed = redundancy.redundancy_matrix(u, v, "phase", 0)
    assert_array_equal(signed[0], [1, 0, 0, 0, 0, -1])
    assert np.linalg.matrix_rank(PSI @ abs(signed).T) == 3
    assert redundancy.source_dof(4, u, v, "phase", 0) == 2
    assert redundancy.source_dof(4, u, v, "amplitude", 0) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: m.closure_phase_design(2), "too few stations"),
        (lambda: m.closure_amplitude_design(3), "too few stations"),
        (lambda: sets.by_reference(5, 5), "unknown reference station"),
        (lambda: sets.by_ring(4, [0, 1, 2, 2]), "each station"),
        (lambda: sets.by_reduction([(0, 1), (1, 2)], "phase"), "close no loop"),
        (lambda: sets.count(6, "amplitude"), "too many"),
        (lambda: sets.count(10**6, "phase"), "too many"),
        (lambda: m.closure_amplitude_design(200, maximal=True), "too large"),
        (lambda: m.phase_design(10**6), "too large"),
        (lambda: m.closure_covariance(PSI, -1), "not negative"),
        (lambda: m.closure_covariance(PSI, [1, 2]), "one number or 6"),
        (lambda: sets.by_svd(4, "amp"), "did you mean 'amplitude'"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
