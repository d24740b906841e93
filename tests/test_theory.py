import math

import numpy as np
import pytest

import ncp_torch as ncp
from ncp_torch import theory


def test_the_papers_formula_on_the_papers_figures():
    assert theory.theorem2_constants(0.01, 5, 1, 0.01).offset == pytest.approx(7.43, abs=0.005)
    assert theory.theorem2_constants(0.01, 3, 1, 0.01).offset == pytest.approx(0.613, abs=0.0005)
    assert theory.theorem2_constants(0.4, 1.5, 1, 0.01) == pytest.approx((14.0714, 0.077225), rel=1e-4)
    assert theory.theorem2_constants(0.1, 2, 1000, 0.01) == (math.inf, math.inf)


def test_theorem_1_scales_with_the_bounds_of_v():
    gain, offset = theory.theorem2_constants(0.1, 2, 0.5, 0.3)
    assert theory.theorem1_constants(0.1, 2, 0.5, 0.3, lower=2, upper=6) == pytest.approx((3 * gain, offset / 2))
    assert theory.theorem1_constants(0.1, 2, 1000, 0).offset == 0


def test_theorem_4_lengthens_the_horizon_but_keeps_the_offset():
    old = theory.theorem2_constants(0.1, 2, 0.5, 0.01)
    assert theory.theorem4_constants(0.1, 2, 0.5, 0.01, 1, 0.2) == old
    chained = theory.theorem4_constants(0.1, 2, 0.5, 0.01, 1, 1, bootstrapped=True)
    assert chained == pytest.approx((math.exp(0.3) * (1 + 3 * math.exp(3)), old.offset))


def test_the_bootstrap_rate_meets_condition_2b_with_equality():
    slower = theory.bootstrap_rate(0.5, 1, 2, 1.5)
    assert math.exp(-(0.5 - slower) * 2 + slower * 1) * 1.5 == pytest.approx(1)
    assert theory.bootstrap_rate(0.5, 1, 2, 3) < 0
    assert theory.bootstrap_rate(0.5, 1, 2, 0.01) == 0.5


def test_rho_is_the_radius_that_meets_theorem_2_with_equality():
    radius = theory.rho(0.1, 1, 2, 1.5, 0.7)
    assert math.exp(0.15) * (2 * math.exp(-1.5) + radius * math.exp(1.05)) == pytest.approx(1 - radius)
    assert 0 < theory.rho(0.1, 1, 2, theory.least_horizon(0.1, 1, 2) * (1 + 1e-9), 0.7) < 1e-8


def test_the_cell_bound_counts_annuli_and_splits():
    assert theory.cell_bound(1 / 9, 2, 14, 1) == 3 * 8 * 81
    assert theory.cell_bound(0.11, 2, 14.1, 1) == 4 * 8 * 729


@pytest.mark.parametrize(
    "call",
    [
        lambda: theory.rho(0.1, 1, 2, 0.5, 1),
        lambda: theory.least_horizon(1, 1, 2),
        lambda: theory.least_horizon(0.1, 1, 0.5),
        lambda: theory.cell_bound(0.1, 2, 1, 1),
        lambda: theory.theorem2_constants(0.1, 1, math.nan, 0.1),
        lambda: theory.theorem2_constants(0.1, 1, "1", 0.1),
        lambda: theory.theorem1_constants(0.1, 1, 1, 0.1, lower=2),
        lambda: theory.check_recurrence(abs, [0, 1], np.ones((2, 1)), 0.1, 1),
        lambda: theory.check_recurrence(np.sum, [1, 0], np.ones((2, 1)), 0.1, 1),
        lambda: theory.check_recurrence(lambda x: x[..., 0], [0, 1], np.ones((2, 1)), 0.1, 5),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(ncp.NcpError):
        call()


def test_recurrence_allows_v_to_rise_and_return():
    times = np.linspace(0, 20, 801)
    spiral = np.exp(-0.1 * times)[:, None] * np.stack([np.cos(times), 3 * np.sin(times)], axis=-1)

    def check(rate, horizon, **options):
        return theory.check_recurrence(lambda x: np.linalg.norm(x, axis=-1), times, spiral, rate, horizon, **options)

    assert check(0.09, 3.3) and "sampled" in str(check(0.09, 3.3))
    assert not check(0.15, 3.3)
    assert check(0.09, 1).violated[0, 0] and check(0.09, 1).worst > 0
    assert check(0.15, 3.3, delta=3)
    assert not check(0.09, 3.3, inside=lambda x: x[..., 0] > 0.5)


def test_a_policys_norm_recurs_and_has_the_papers_constants(pendulum, pendulum_policy):
    loops, claim = (
        ncp.simulate(pendulum_policy, pendulum, [[3, 3], [-1, 0]], 12, substeps=2),
        pendulum_policy.certificate,
    )
    assert theory.check_recurrence(pendulum_policy.norm, loops.times, loops.states, claim.rate, 6, claim.offset)
    found = theory.paper_constants(pendulum_policy, pendulum)
    longest = int(pendulum_policy.steps.max()) * pendulum_policy.dt
    assert (found.gain, found.offset) == pytest.approx(theory.theorem2_constants(0.1, longest, 1, 0.05), rel=1e-4)
    assert "sampled" in found.source
    with pytest.raises(ncp.InputError, match="system"):
        theory.paper_constants(pendulum_policy)
