"""Refusals, warnings and advice name the cause, and leave honest models alone."""

import ast
import functools
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import ncp_torch as ncp
from ncp_torch.cli import load_experiment
from ncp_torch.problem import Geometry
from ncp_torch.search.horizon import trial_states
from ncp_torch.synthesis.advice.budgets import budget_advice, was_progressing
from ncp_torch.synthesis.defaults import checked_geometry, chosen_norm, problem_for
from ncp_torch.synthesis.request import checked_norm, checked_request
from ncp_torch.synthesis.subdivision.assembly import covering_for
from ncp_torch.systems.obstacles import obstacles
from ncp_torch.systems.system import scattered

pytestmark = pytest.mark.filterwarnings("error::ncp_torch.NcpWarning")

UNIT, SQUARE, PUSH = ncp.Box([-1], [1]), ncp.Box([-1, -1], [1, 1]), ncp.Box([0], [1])
CATALOGUE = sorted(path.stem for path in (Path(__file__).parents[3] / "conf" / "experiment").glob("*.yaml"))


def rows(derivatives):
    """Dynamics from a function of the single states and inputs."""
    return lambda x, u: torch.stack(derivatives(*x.unbind(-1), *u.unbind(-1)), -1)


def diagnosed(system, extent=1.0, rate=0.1):
    states = system.x_star + extent * (2 * scattered(512, system.state_dim) - 1)
    return obstacles(system, states, 0.02 * np.ones(system.state_dim) * extent, rate)


class Unforced(torch.nn.Module):
    @torch.no_grad()
    def forward(self, t, x):
        return -1.0 * x


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (Unforced(), r"takes \(x, u\) and no time, got a function of \(t, x\)"),
        (lambda _, y: -y, "no time"),
        (lambda t, q: -q, "no time"),
        (lambda y, t: -y, "no time"),
        (functools.partial(lambda gain, time, state: -gain * state, 2.0), "no time"),
        (lambda u, x: u - x, "the state first"),
    ],
)
def test_other_arguments_that_happen_to_run_draw_a_warning(f, message):
    with pytest.warns(ncp.NcpWarning, match=message) as caught:
        ncp.System(f, 2, SQUARE)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "f", [Unforced(), lambda t, x, u: u - x, lambda t, x, u, params: u - x, lambda x, u, t: u - x, lambda x, t, u: -x]
)
def test_time_as_an_argument_is_named_in_the_refusal(f):
    with pytest.raises(ncp.InputError, match="no time") as caught:
        ncp.System(f, 2, UNIT)
    assert "last axis" not in str(caught.value)


def test_honest_functions_draw_no_warning():
    def timed(t, x, u):
        return u - x

    adapted = functools.wraps(timed)(lambda x, u: timed(0, x, u))
    honest = [adapted, lambda t, u: u - t, lambda x, t: t - x, lambda x, u, t=0: u - x, lambda _, u: u]
    for f in [*honest, lambda x, u: x + u, lambda x, u: x.sin() - 2 * u]:
        assert ncp.System(f, 1, UNIT).state_dim == 1


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u: x + 0.1 * u,
        lambda x, u: 0.95 * x + u,
        rows(lambda p, v, u: [p + 0.05 * v, v + 0.05 * u]),
        rows(lambda a, w, u: [a + 0.1 * w, 0.9 * w + 0.98 * a.sin() + 3 * u]),
    ],
)
def test_a_step_map_draws_a_warning(f):
    with pytest.warns(ncp.NcpWarning, match=r"close to the identity.*step map.*dt="):
        system = ncp.System(f, 2, UNIT)
    assert "step map" in diagnosed(system)[0].message


def test_a_step_map_with_another_fixed_point_is_named_in_the_refusal():
    with pytest.raises(ncp.InputError, match="step map"):
        ncp.System(lambda x, u: x + 0.1 * (u - x + 20), 1, UNIT, ([20], [0]))


@pytest.mark.parametrize(
    ("f", "typed", "exact"),
    [
        (lambda x, u: u - x.sqrt(), ([0.5], [0.7071]), [0.5, math.sqrt(0.5)]),
        (lambda x, u: u - x**2, ([1.414], [2]), [math.sqrt(2), 2]),
        (lambda x, u: np.exp(-x) - u, ([1], [0.368]), [1, math.exp(-1)]),
        (rows(lambda a, w, u: [w, u - 9.8 * a.sin()]), ([3.142, 0], [0]), [math.pi, 0, 0]),
        (rows(lambda a, b, u: [u - a.sqrt(), a.sqrt() - 3 * b]), ([2, 0.4714], [1.414]), [2, 2**0.5 / 3, 2**0.5]),
    ],
)
def test_a_rounded_equilibrium_is_answered_with_the_exact_one(f, typed, exact):
    arguments = f, len(typed[0]), ncp.Box([-3], [3])
    with pytest.raises(ncp.InputError, match="close to an exact one") as caught:
        ncp.System(*arguments, typed)
    system = ncp.System(*arguments, ast.literal_eval(re.search(r"equilibrium=(\(.*\))", str(caught.value))[1]))
    assert [*system.x_star, *system.u_star] == pytest.approx(exact, rel=1e-14)


def test_a_pair_far_from_rest_is_not_called_close():
    with pytest.raises(ncp.InputError, match=r"Another pair holds still: pass equilibrium=\(\[0.25\], \[0.5\]\)\."):
        ncp.System(lambda x, u: u - x.sqrt(), 1, UNIT, ([0.25], [0]))
    with pytest.raises(ncp.InputError, match="with a state and input that hold still"):
        ncp.System(lambda x, u: 1 + x**2 + u**2, 1, UNIT)


@pytest.mark.parametrize("term", [lambda a: a.sin() / a - 1, lambda a: 1 / a, torch.log])
def test_dynamics_that_are_undefined_at_the_equilibrium_say_so(term):
    with pytest.raises(ncp.InputError, match=r"undefined at the equilibrium: the derivative of state 1 \(speed\)"):
        ncp.System(rows(lambda a, w, u: [w, u + term(a)]), 2, UNIT, state_names=["angle", "speed"])


@pytest.mark.parametrize("epsilon", [None, 1e-3])
@pytest.mark.parametrize(
    ("region", "message"),
    [
        (ncp.Box([0, -1], [1, 1]), "lower edge of state 0, .*Move that edge below 0"),
        (ncp.Box([-1, -1], [1, 1e-12]), "upper edge of state 1, .*Move that edge above 0"),
        (ncp.Box([0, 0], [1, 1]), "lower edge of state 0 and the lower edge of state 1"),
        ([ncp.Box([-1, -1], [1, 0]), ncp.Box([-1, -1], [0, 1])], "corner between its boxes"),
    ],
)
def test_an_equilibrium_on_the_edge_names_the_edge(region, message, epsilon):
    with pytest.raises(ncp.InputError, match=message):
        ncp.synthesize(ncp.System(lambda x, u: u - x, 2, SQUARE), region, epsilon=epsilon)


def test_a_seam_or_a_face_between_boxes_is_no_edge():
    system = ncp.System(lambda x, u: u - x.sin(), 1, UNIT, periods={0: 2 * math.pi})
    for region in (ncp.Box([0], [2 * math.pi]), ncp.BoxUnion([ncp.Box([-1], [0]), PUSH])):
        assert checked_geometry(system, region, ncp.Norm(), 0.1).epsilon == [0.1]


@pytest.mark.parametrize(
    ("derivatives", "dim", "inputs", "message"),
    [
        (lambda a, b, u: [u, 0 * b], 2, UNIT, "derivative of state 1 is 0.*cannot move"),
        (lambda a, b, u: [u - a + b, 2 * (a - b - u)], 2, UNIT, r"x0 \+0.5 x1, .* is conserved"),
        (lambda a, b, c, u: [-b * u, a * u, u - c], 3, UNIT, "quadratic function of state 0 and state 1 is conserved"),
        (lambda a, b, u: [2 * a + u, 2 * b + u], 2, UNIT, "grows at rate 2 .* state 0 and state 1"),
        (lambda a, b, u: [u, -0.01 * b], 2, UNIT, "state 1 is uncontrollable and too slow.*rate below 0.01,"),
        (lambda a, b, u: [u, -(b**3)], 2, UNIT, "state 1 is uncontrollable and marginal"),
        (lambda a, b, u: [u, a**2], 2, UNIT, "state 1 is uncontrollable and marginal.*cannot move"),
        (lambda a, b, c, u: [b, -a - 0.02 * b, u], 3, UNIT, "state 0 and state 1 is uncontrollable and too slow"),
        (lambda a, b, u: [b, u], 2, PUSH, "on a bound of input 0.*state 1 cannot move"),
        (lambda a, u: [u - 0.02 * a], 1, PUSH, "on a bound of input 0.*rate below 0.02,"),
        (lambda a, u: [u + (a + 0.5).sqrt() - 0.5**0.5], 1, UNIT, r"undefined in part of the region: at \[-0.5"),
    ],
)
def test_a_state_that_cannot_be_steered_is_named(derivatives, dim, inputs, message):
    (found,) = diagnosed(ncp.System(rows(derivatives), dim, inputs))
    assert re.search(message, found.message)
    assert found.decisive


def test_code_that_raises_at_a_probe_gets_no_diagnosis():
    def guarded(x, u):
        if (x.abs() > 0.9).any():
            raise RuntimeError("out of range")
        return u - x

    assert diagnosed(ncp.System(guarded, 1, UNIT)) == []


def test_a_simulator_is_probed_only_where_it_has_no_budget():
    def simulate(state, inputs, dt):
        return state + dt * inputs.cumsum(0) * [1, 0]

    assert "state 1 is 0" in diagnosed(ncp.BlackBox(simulate, 2, UNIT))[0].message
    thrifty = ncp.BlackBox(simulate, 2, UNIT, budget=1000)
    thrifty.jacobians()
    before = thrifty.calls
    assert diagnosed(thrifty) == []
    assert thrifty.calls - before <= 6  # one Jacobian


def test_modes_that_are_fast_enough_are_not_blamed():
    assert diagnosed(ncp.System(rows(lambda a, b, u: [u, -b]), 2, UNIT)) == []
    assert diagnosed(ncp.System(lambda x, u: u - x, 1, PUSH)) == []
    assert diagnosed(ncp.System(lambda x, u: u, 1, PUSH, periods={0: 2.0})) == []


@pytest.mark.parametrize(
    ("derivatives", "extent", "state"),
    [
        (lambda a, w, i, u: [w, 1500 * i, (12 * u - 6 * i - 0.03 * w) / 1e-3], [1, 20, 1], 2),
        (lambda force, p, v, u: [500 * (u - force), v, force], [1, 1, 1], 0),
    ],
)
def test_the_stiff_state_is_named(derivatives, extent, state):
    (found,) = diagnosed(ncp.System(rows(derivatives), 3, UNIT), np.array(extent))
    assert re.search(f"stiff in state {state}:.*Eliminate state {state}:", found.message)


@pytest.mark.parametrize("name", CATALOGUE)
def test_nothing_in_the_catalogue_is_blamed(name):
    experiment = load_experiment(name)
    system, region, options = experiment.system, experiment.region, experiment.options
    norm = chosen_norm(checked_norm(options["norm"]), system, region, options["epsilon"])
    if options["feedback"]:
        # The region need not hold x*. A small box stands in for the regulator's ball, which takes seconds to find.
        data = Geometry.of(system, region, norm, 0.01 * np.subtract(region.upper, region.lower))
    else:
        data = checked_geometry(system, region, norm, options["epsilon"])
    assert obstacles(system, trial_states(data, 512), data.epsilon, options["rate"] or 0.01) == []


def cut_short(system, region, **options):
    with pytest.raises(ncp.NotCertifiedError) as caught:
        ncp.synthesize(system, region, 0.1, 1, 0.2, **{"max_seconds": 1e-6} | options)
    return str(caught.value)


def test_a_budget_is_blamed_only_where_nothing_else_is():
    assert "Raise max_seconds." in cut_short(ncp.System(lambda x, u: u, 2, SQUARE), SQUARE)
    frozen = cut_short(ncp.System(rows(lambda a, b, u: [u, 0 * b]), 2, UNIT), SQUARE)
    assert "state 1 is 0" in frozen
    stiff = cut_short(ncp.System(rows(lambda a, b, u: [b, 200 * (u - b)]), 2, UNIT), SQUARE)
    assert "stiff in state 1" in stiff
    many = cut_short(ncp.System(lambda x, u: u - x, 4, UNIT), ncp.Box([-1] * 4, 1))
    assert 'gains=True on a ball of norm="lqr"' in many
    assert not re.search("max_seconds|longer horizon", frozen + stiff + many)


def test_a_signal_is_blamed_on_neither_the_model_nor_a_budget():
    system = ncp.System(rows(lambda a, b, u: [u, 0 * b]), 2, UNIT)
    request = checked_request(system, SQUARE, 0.1, 1, 0.2, dt=0.1)
    said = covering_for(problem_for(request), request.settings).shortfall("it received SIGINT")
    assert re.fullmatch(r"The run stopped early: it received SIGINT\. \d+ cells have no proof, [^\]]*\]\.", said)


def test_progress_is_growth_of_the_proved_volume_in_the_later_rounds():
    doubling = [0, 1e-6, 2e-6, 4e-6, 8e-6, 16e-6]
    assert was_progressing(doubling, 32e-6, 1, 6, doubted=False)
    assert not was_progressing(doubling, 32e-6, 1, 6, doubted=True)
    assert was_progressing([0, 0.1, 0.2, 0.4, 0.6], 0.8, 0.2, 5, doubted=True)
    assert not was_progressing([0, 0.3, 0.33, 0.331, 0.332], 0.333, 0.667, 5, doubted=False)
    assert not was_progressing([0] * 9, 0, 1, 9, doubted=False)
    reasons = ["its 5 s were spent", "it passed its budget of 9 cells", "it received SIGINT"]
    assert [budget_advice(reason) for reason in reasons] == ["Raise max_seconds", "Raise max_cells", ""]


@pytest.mark.parametrize("count", [1e9, 10**9, math.inf])
def test_huge_counts_are_refused_with_the_limit(count):
    with pytest.raises(ncp.InputError, match=r"state_dim must be at most 10,000.*16 states"):
        ncp.System(lambda x, u: u - x, count, UNIT)
    with pytest.raises(ncp.InputError, match="samples must be at most 100,000"):
        ncp.synthesize(ncp.System(lambda x, u: u - x, 1, UNIT), UNIT, samples=count)


@pytest.mark.parametrize("name", ["rate", "horizon", "dt"])
@pytest.mark.parametrize("value", [1e300, 1e-300])
def test_scales_that_no_policy_can_hold_are_refused(name, value):
    with pytest.raises(ncp.InputError, match=rf"{name} must be at most 1e\+60 and at least 1e-60"):
        ncp.synthesize(ncp.System(lambda x, u: u - x, 1, UNIT), UNIT, **{name: value})


def test_a_large_system_can_be_simulated_but_gets_no_policy():
    system = ncp.System(lambda x, u: u - x, 1000, UNIT)
    assert system.paths(np.ones((1, 1000)), np.zeros((1, 10, 1)), 0.1)[0, -1] == pytest.approx(math.exp(-1), rel=1e-4)
    assert np.allclose(system.jacobians()[0], -np.eye(1000))
    with pytest.raises(ncp.InputError, match=r"16 states and 256 inputs, got 1000"):
        ncp.synthesize(system, ncp.Ball(1), norm="lqr")
    with pytest.raises(ncp.InputError, match="first grid may have at most 10,000,000 cells"):
        ncp.synthesize(ncp.System(lambda x, u: u - x, 16, UNIT), ncp.Ball(1), max_cells=10**12)


def test_an_equilibrium_may_lie_on_a_jump_that_holds_it():
    def friction(x, u, load=0.0):
        return u + load - torch.where(x >= 0, 0.2, -0.2)

    assert ncp.System(friction, 1, ncp.Box([-1], [1])).x_star.tolist() == [0]
    with pytest.raises(ncp.InputError, match="equilibrium"):
        ncp.System(lambda x, u: friction(x, u, 0.5), 1, ncp.Box([-1], [1]))
