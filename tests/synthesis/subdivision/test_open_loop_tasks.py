"""Constraints, targets, maps, parameters and costs without feedback, from the call to the simulated loop."""

import dataclasses
import math

import numpy as np
import pytest
import torch

import ncp_torch as ncp
from ncp_torch.search.horizon import scorer_for
from ncp_torch.search.integrator import Integrator
from ncp_torch.search.objective import SlackObjective, widened
from ncp_torch.search.scoring import Proposal
from ncp_torch.synthesis.api import run_synthesis
from ncp_torch.synthesis.defaults import problem_for
from ncp_torch.synthesis.methods import method_for
from ncp_torch.synthesis.request import checked_request

pytestmark = pytest.mark.filterwarnings("ignore:.* of the free region is certified")

INF = math.inf
POINT = ncp.System(lambda x, u: 1.0 * u, 2, ncp.Box([-1, -1], [1, 1]))
CART = ncp.System(lambda x, u: torch.stack([x[..., 1], u[..., 0]], -1), 2, ncp.Box([-1], [1]))
LINE = ncp.System(lambda x, u: 2 * x + u, 1, ncp.Box([-4], [4]))
SQUARE, SEGMENT = ncp.Box([-2, -2], [2, 2]), ncp.Box([-1], [1])
WALL = ncp.Box([1, -0.6], [1.001, 0.6])


def loops(policy, system, seconds, substeps=1, p=None):
    """States (n, T, d) and the inputs held over them, from certified starts."""
    hull = policy.data.region_boxes.hull()
    x = np.random.default_rng(0).uniform(hull.lower, hull.upper, (200, system.state_dim))
    x, controller, states, inputs = x[np.asarray(policy.covers(x))], policy.controller(), [], []
    for knot in range(math.ceil(seconds / policy.dt)):
        u = controller(x, knot * policy.dt)
        states.append(system.paths(x, u[:, None], policy.dt, substeps, p)[:, 1:])
        inputs.append(u[:, None].repeat(substeps, 1))
        x = states[-1][:, -1]
    return np.hstack(states), np.hstack(inputs)


def test_the_search_goes_round_a_thin_wall():
    run = run_synthesis(POINT, SQUARE, horizon=3, dt=0.25, epsilon=0.2, avoid=[WALL], restarts=1)
    assert run.policy.certificate.coverage > 0.99 and ncp.verify(run.policy, POINT)
    assert "margin" in run.shortfall and "max_seconds" not in run.shortfall and "Try" not in run.shortfall
    x, y = loops(run.policy, POINT, 10, substeps=4)[0].T
    crosses = (x[:-1] - 1) * (x[1:] - 1) < 0
    heights = y[:-1][crosses] + np.diff(y, axis=0)[crosses] * (1 - x[:-1][crosses]) / np.diff(x, axis=0)[crosses]
    assert len(heights) > 20 and np.abs(heights).min() > 0.6


def test_training_bends_a_path_round_an_obstacle():
    problem = problem_for(checked_request(POINT, SQUARE, 0.01, 3, 0.2, dt=0.25, avoid=[WALL]))
    scorer = scorer_for(Integrator(POINT, POINT.graph()), problem.data, problem.spec.free_space)
    table = problem.law.blank(np.array([[1.7, 0.4]]), np.full((1, 2), 0.05), np.array([-0.4, 0.0]), problem.knots)
    objective = SlackObjective(scorer, Proposal(table, np.array([12]), np.ones(1)), np.full(1, 0.01), "cpu")
    assert scorer.clear_fits(table)[0, -1] < 0 < 1 < scorer.clear_fits(widened(objective, 12, lambda: False))[0, -1]


def test_starts_that_cannot_brake_in_time_end_the_run_promptly():
    run = run_synthesis(CART, SQUARE, horizon=5, dt=0.5, epsilon=0.2, keep_in=SQUARE, iterations=0, restarts=0, hops=1)
    # Braking from the speed v takes v^2 / 2, which leaves 5/6 of the square.
    assert not run.stop_reason and 0.8 < run.policy.certificate.coverage < 5 / 6
    assert "constraints are the cause" in run.shortfall
    assert np.abs(loops(run.policy, CART, 10, substeps=4)[0]).max() < 2


@pytest.fixture(scope="module")
def fenced():
    return ncp.synthesize(LINE, SEGMENT, keep_in=ncp.Box([-0.01], [1.4]), gains=True, measurement_error=1e-5)


def test_the_default_core_fits_between_the_constraints(fenced):
    assert fenced.data.epsilon[0] < 0.002 and fenced.certificate.coverage > 0.99 and ncp.verify(fenced, LINE)
    assert fenced.centers.min() > -0.01
    with pytest.raises(ncp.InputError, match="must keep the constraints"):
        ncp.synthesize(LINE, SEGMENT, epsilon=0.02, keep_in=ncp.Box([-0.01], [1.4]))


def test_building_on_a_policy_keeps_its_constraints(fenced):
    wider = ncp.expand(fenced, LINE, ncp.Box([-1], [1.8]))
    assert 1.39 < (wider.centers + wider.radii).max() < 1.4 and ncp.verify(wider, LINE)
    assert ncp.verify(ncp.refine(fenced, LINE, iterations=0), LINE)
    with pytest.raises(ncp.NotCertifiedError, match="may break a constraint"):
        ncp.add_cell(fenced, LINE, [1.35], 0.1, [-4.0] * 3)


def test_verify_refuses_a_policy_under_a_constraint_that_it_breaks(fenced, monkeypatch):
    tighter = dataclasses.replace(fenced.data.constraints, keep_in=ncp.Box([-0.01], [0.9]))
    monkeypatch.setattr(fenced, "data", dataclasses.replace(fenced.data, constraints=tighter))
    assert not ncp.verify(fenced, LINE)


def test_the_default_core_fits_the_target():
    policy = ncp.synthesize(LINE, SEGMENT, target=ncp.Box([-0.002], [0.001]))
    assert 1e-5 < policy.data.epsilon[0] < policy.certificate.offset <= 0.001 and policy.time_to_target() < INF


def test_a_map_is_held_at_its_fixed_point():
    rest = 1 - 1 / 3.8
    system = ncp.System(lambda x, u: 3.8 * x * (1 - x) + u, 1, ncp.Box([-0.1], [0.1]), equilibrium=([rest], [0]), dt=1)
    policy = ncp.synthesize(system, ncp.Box([0.1], [0.98]), keep_in=ncp.Box([0], [1]))
    states = loops(policy, system, 60)[0]
    assert policy.certificate.coverage == 1 and ncp.verify(policy, system)
    assert states.min() > 0 and states.max() < 1 and np.abs(states[:, -10:] - rest).max() <= policy.certificate.offset


def test_one_policy_serves_every_parameter():
    box = ncp.Box([0.5, 0.7], [2, 1.4])
    system = ncp.System(lambda x, u, p: p[..., :1] * x + u / p[..., 1:] ** 2, 1, ncp.Box([-8], [8]), parameters=box)
    policy = ncp.synthesize(system, SEGMENT)
    assert policy.certificate.coverage == 1 and policy.data.parameter_parts[1] > 1 and ncp.verify(policy, system)
    for corner in ([0.5, 0.7], [2, 1.4], [2, 0.7], [0.5, 1.4]):
        assert np.abs(loops(policy, system, 60 * policy.dt, p=np.array(corner))[0][:, -1]).max() < 0.05


def test_training_sees_the_spread_of_the_parameters():
    slacks = []
    for spread in (1e-6, 0.4):
        box = ncp.Box([1 - spread], [1 + spread])
        system = ncp.System(lambda x, u, p: p * u, 1, ncp.Box([-4], [4]), parameters=box)
        request = checked_request(system, SEGMENT, 0.01, 1, dt=0.5)
        method = method_for(problem_for(request), request.settings)
        table = request.law.blank(np.array([[0.8]]), np.array([[1e-3]]), np.array([-0.8]), 2)
        objective = SlackObjective(method.scorer, Proposal(table, np.array([2]), np.ones(1)), np.zeros(1), "cpu")
        slacks.append(float(objective(objective.controls())))
    assert slacks == pytest.approx([1, 0.6], abs=0.01)


def test_a_cost_is_lowered_at_no_loss_of_rate_or_coverage():
    def effort(x, u):
        return u[:, 0] ** 2

    asked = {"horizon": 4, "dt": 0.5, "epsilon": 0.2, "iterations": 3}
    plain, trained = (ncp.synthesize(CART, ncp.Box([-1, -1], [1, 1]), **asked, cost=cost) for cost in (None, effort))
    refined = ncp.refine(plain, CART, cost=effort, iterations=3)
    before = np.mean(loops(plain, CART, 20)[1] ** 2)
    for policy in (trained, refined):
        assert np.mean(loops(policy, CART, 20)[1] ** 2) < 0.8 * before
        assert policy.certificate.coverage == 1 and ncp.verify(policy, CART)
        assert policy.rates.min() >= policy.certificate.rate >= plain.certificate.rate


@pytest.mark.parametrize("keyword", ["keep_in", "avoid", "constraint", "target", "cost"])
def test_logs_refuse_what_needs_equations(keyword):
    with pytest.raises(TypeError, match=f"{keyword}= needs the certificate 'enclosure'"):
        ncp.from_data({}, lipschitz=1, region=SEGMENT, rate=0.1, **{keyword: SEGMENT})
