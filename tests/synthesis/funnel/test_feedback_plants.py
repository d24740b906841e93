"""Maps, uncertain parameters and a cost with `feedback=True`, from end to end."""

import numpy as np
import pytest
import torch

import ncp_torch as ncp

QUICK = {"feedback": True, "iterations": 2}
SQUARE = ncp.Box([-2, -1], [2, 1])
CART = ncp.System(
    lambda x, u: torch.stack([x[:, 0] + 0.2 * x[:, 1], x[:, 1] + 0.2 * u[:, 0]], -1), 2, ncp.Box([-1], [1]), dt=0.2
)


def starts_in(region, count=60):
    return np.random.default_rng(0).uniform(region.lower, region.upper, (count, region.dim))


def test_a_chaotic_map_is_brought_to_its_fixed_point():
    rest = 1 - 1 / 3.8
    system = ncp.System(lambda x, u: 3.8 * x * (1 - x) + u, 1, ncp.Box([-0.1], [0.1]), ([rest], 0), dt=1)
    region = ncp.Box([0.1], [0.9])
    policy = ncp.synthesize(system, region, keep_in=ncp.Box([0], [1]), **QUICK)
    assert policy.dt == 1 and policy.certificate.coverage == 1 and ncp.verify(policy, system)
    states, controller = starts_in(region), policy.controller()
    for step in range(int(policy.settling_time(1e-6))):
        states = 3.8 * states * (1 - states) + controller(states, step)
        assert ((states >= 0) & (states <= 1)).all()
    assert np.abs(states - rest).max() <= 1e-6
    assert "continuous time" in str(ncp.verify(policy, ncp.System(lambda x, u: u, 1, system.inputs, ([rest], 0))))
    with pytest.raises(ncp.InputError, match="Leave dt out"):
        ncp.synthesize(system, region, dt=0.5, **QUICK)


def test_a_network_serves_as_a_map():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(3, 8, bias=False), torch.nn.Tanh(), torch.nn.Linear(8, 2, bias=False))
    system = ncp.System(lambda x, u: CART.f(x, u) + 0.03 * network(torch.cat([x, u], -1)), 2, CART.inputs, dt=0.2)
    policy = ncp.synthesize(system, SQUARE, **QUICK)
    assert policy.certificate.coverage == 1 and ncp.verify(policy, system)
    loops = ncp.simulate(policy, system, starts_in(SQUARE), policy.settling_time(1e-3))
    assert loops.states[:, -1].abs().max() <= 1e-3


def test_one_policy_brings_every_parameter_to_the_point():
    def f(x, u, p):
        return p[:, :1] * x.sin() + u / p[:, 1:]

    system, region = (
        ncp.System(f, 1, ncp.Box([-3], [3]), parameters=ncp.Box([0.5, 0.7], [1.5, 1.3])),
        ncp.Box([-3], [3]),
    )
    policy = ncp.synthesize(system, region, **QUICK)
    assert policy.certificate.coverage == 1 and len(policy.data.parameter_pieces) > 1 and ncp.verify(policy, system)
    corners = np.resize([[0.5, 0.7], [0.5, 1.3], [1.5, 0.7], [1.5, 1.3]], (12, 2))
    loops = ncp.simulate(policy, system, starts_in(region, 12), policy.settling_time(1e-5), 2, parameters=corners)
    assert loops.states[:, -1].abs().max() <= 1e-5 and (loops.norms <= loops.envelopes).all()
    wider = ncp.System(f, 1, system.inputs, parameters=ncp.Box([0.5, 0.7], [9, 1.3]))
    assert "parameters" in str(ncp.verify(policy, wider))


def test_an_equilibrium_that_moves_with_a_parameter_is_held_within_a_target():
    system = ncp.System(lambda x, u, p: u / p - 1, 1, ncp.Box([-1], [3]), (0, 1), parameters=ncp.Box([0.9], [1.1]))
    policy = ncp.synthesize(system, ncp.Box([-2], [2]), target=ncp.Box([-0.2], [0.2]), **QUICK)
    loops = ncp.simulate(policy, system, [[2], [-2]], policy.time_to_target() + 1, 2, parameters=[[0.9], [1.1]])
    assert ncp.verify(policy, system) and 1e-3 < loops.states[:, -1].abs().min() <= policy.certificate.offset <= 0.2


def distance(x, u):
    return x[:, 0] ** 2 + 0.001 * u[:, 0] ** 2


def mean_cost(policy, cost):
    loops = ncp.simulate(policy, CART, starts_in(SQUARE, 2000), 30)
    return cost(loops.states[:, :-1].flatten(0, 1), loops.inputs.flatten(0, 1)).mean()


@pytest.fixture(scope="module")
def plain():
    return ncp.synthesize(CART, SQUARE, **QUICK)


@pytest.mark.parametrize("cost", [distance, lambda x, u: u[:, 0] ** 2])
def test_a_cost_is_lowered_and_the_proof_stays(plain, cost):
    policy = ncp.synthesize(CART, SQUARE, cost=cost, max_cells=30, **QUICK)
    assert policy.certificate.coverage == 1 and ncp.verify(policy, CART)
    assert mean_cost(policy, cost) < 0.9 * mean_cost(plain, cost)


def test_refine_lowers_the_cost_of_a_policy_and_resumes(plain, tmp_path):
    first = ncp.refine(plain, CART, cost=distance, iterations=2, max_cells=4 * len(plain), output=tmp_path)
    later = ncp.refine(plain, CART, cost=distance, iterations=2, max_cells=len(first) + 8, resume=tmp_path)
    assert later.certificate.coverage == 1 and ncp.verify(later, CART)
    assert mean_cost(later, distance) < mean_cost(first, distance) < mean_cost(plain, distance)


def test_expand_with_a_cost_leaves_the_old_cells_be(plain):
    beside = ncp.Box([SQUARE.upper[0], SQUARE.lower[1]], SQUARE.upper + np.array([1, 0]))
    wider = ncp.expand(plain, CART, beside, cost=distance, iterations=2, max_cells=len(plain) + 12)
    assert len(wider) > len(plain) + 2 and wider.certificate.coverage == 1 and ncp.verify(wider, CART)
    assert torch.equal(wider.centers[: len(plain)], plain.centers)


def hover(x, u, p):
    lift, roll = u.sum(-1) / p[:, 0], x[:, 2]
    return torch.stack([*x[:, 3:].T, -lift * roll.sin(), lift * roll.cos() - 9.81, 5 * (u[:, 0] - u[:, 1])], -1)


def test_a_quadrotor_of_unknown_mass_hovers_in_its_target():
    masses, half_widths = ncp.Box([0.92], [1.08]), np.array([0.3, 0.3, 0.1, 0.2, 0.2, 0.2])
    system = ncp.System(hover, 6, ncp.Box([0, 0], [12, 12]), ([0] * 6, [4.905] * 2), parameters=masses)
    region, target = ncp.Box(-half_widths, half_widths), ncp.Box(-0.7 * half_widths, 0.7 * half_widths)
    policy = ncp.synthesize(system, region, target=target, **QUICK)
    assert policy.certificate.coverage == 1 and ncp.verify(policy, system)
    loops = ncp.simulate(policy, system, [half_widths] * 2, policy.time_to_target(), parameters=[[0.92], [1.08]])
    assert (loops.states[:, -1].abs().numpy() < 0.7 * half_widths).all()
    assert loops.states[0, -1, 1] > 0 > loops.states[1, -1, 1]


@pytest.mark.parametrize(
    ("asked", "cause"),
    [({"epsilon": 1e-4}, r"velocity of up to \[0.2\]"), ({"target": ncp.Box([-1e-3], [1e-3])}, "ranges of parameters")],
)
def test_parameters_that_move_the_equilibrium_too_far_are_named(asked, cause):
    system = ncp.System(lambda x, u, p: u + p, 1, ncp.Box([-1], [1]), parameters=ncp.Box([-0.2], [0.2]))
    with pytest.raises(ncp.NotCertifiedError, match=cause):
        ncp.synthesize(system, ncp.Box([-1], [1]), horizon=1, dt=0.05, max_cells=200, **asked)


def test_without_a_cost_inputs_are_smooth_and_modest(plain):
    inputs = ncp.simulate(plain, CART, starts_in(SQUARE), plain.settling_time(0.01)).inputs[..., 0]
    # A brake and a push back, with no chatter, cross the range of 2 about twice.
    assert inputs.diff().abs().sum(-1).mean() < 4 and (inputs.abs() > 0.99).double().mean() < 0.1
