"""Systems in discrete time: their trace, their wrapped angles, their paths, and the usual mistakes."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch
from tables import made_up_policy

import ncp_torch as ncp
from ncp_torch.certify.trace_check import check_trace_on_region
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.search.integrator import Integrator
from ncp_torch.symbolic.expr import in_order
from ncp_torch.symbolic.switches import JUMPS
from ncp_torch.systems import catalogue
from ncp_torch.systems.fingerprint import fingerprint, fingerprint_mismatch
from ncp_torch.systems.linear import discretised, unreachable_modes
from ncp_torch.theory import paper_constants

pytestmark = pytest.mark.filterwarnings("error::ncp_torch.NcpWarning")

PI, TURN = math.pi, 2 * math.pi
TORQUE, CYLINDER = ncp.Box([-2], [2]), Boxes(np.array([[-PI, -8]]), np.array([[PI, 8.0]]))
POINTS = np.random.default_rng(0).uniform([-PI, -8, -2], [PI, 8, 2], (200, 3))
X, U = torch.tensor(POINTS[:, :2]), torch.tensor(POINTS[:, 2:])
WRAPS = {
    "none": lambda a: a,
    "remainder": lambda a: torch.remainder(a + PI, TURN) - PI,
    "from zero": lambda a: a % TURN,
    "a turn up": lambda a: (a + PI) % TURN + PI,
    "degrees": lambda a: torch.deg2rad((torch.rad2deg(a) + 180) % 360 - 180),
    "atan2": lambda a: torch.atan2(a.sin(), a.cos()),
    "round": lambda a: a - TURN * torch.round(a / TURN),
    "fmod": lambda a: torch.fmod(a, TURN),
    "where": lambda a: torch.where(a > PI, a - TURN, torch.where(a < -PI, a + TURN, a)),
    "mask": lambda a: a - TURN * (a > PI).to(a.dtype),
}


def pendulum_map(wrap=WRAPS["none"], first=WRAPS["none"], period=TURN, **options):
    def f(x, u):
        angle, rate = catalogue.pendulum_v1(torch.stack([first(x[:, 0]), x[:, 1]], -1), u).unbind(-1)
        return torch.stack([wrap(angle), rate], -1)

    return ncp.System(f, 2, TORQUE, periods={0: period}, **{"dt": 0.05} | options)


@pytest.mark.parametrize("name", WRAPS)
def test_a_wrapped_map_is_traced_and_stepped_as_the_smooth_one(name):
    system, smooth = pendulum_map(WRAPS[name], WRAPS[name]), catalogue.pendulum_v1(X, U)
    graph = system.graph()
    assert graph.step == 0.05 and not any(node.op in JUMPS for node in in_order(graph.plant + graph.outputs))
    np.testing.assert_allclose(graph.plant_at(POINTS), smooth, atol=1e-13)
    np.testing.assert_allclose(system.flow(X, U[None], 0.05)[1], smooth, atol=1e-13)
    np.testing.assert_allclose(system.velocity(X, U), (smooth - X) / 0.05, atol=1e-12)
    np.testing.assert_allclose(system.jacobians()[0], [[0.75, 1], [15, 0]], atol=1e-6)
    assert torch.equal(system(X, U), system.f(X, U))


@pytest.mark.parametrize("name", ["remainder", "atan2"])
def test_trace_and_code_are_compared_up_to_whole_periods(name):
    check_trace_on_region(pendulum_map(WRAPS[name]), CYLINDER)


def test_half_a_turn_in_the_code_alone_is_noticed():
    system = pendulum_map()
    graph, system.f = system.graph(), lambda x, u: catalogue.pendulum_v1(x, u) + PI * (x > 3) * torch.tensor([1, 0])
    system.graph = lambda: graph
    with pytest.raises(ncp.UnsupportedDynamicsError, match="disagrees with the code in the region"):
        check_trace_on_region(system, CYLINDER)


@pytest.mark.parametrize(
    "term",
    [
        lambda a, rate: 0.5 * (rate + PI) % TURN - PI / 2 + (rate + PI) % TURN * 0.5 - PI / 2,
        lambda a, rate: PI * torch.floor(rate + 0.5),
        lambda a, rate: torch.where(rate > 1, PI, 0 * rate),
        lambda a, rate: 0.5 * torch.atan2(rate.sin(), rate.cos()),
        lambda a, rate: torch.atan2(rate.sin(), (2 * rate).cos()),
        lambda a, rate: torch.sin(0.5 * (rate % TURN)),
        lambda a, rate: TURN * torch.round((4 - rate).sqrt() - 2),
    ],
)
def test_what_is_not_a_whole_turn_stays_in_the_trace(term):
    def f(x, u):
        return torch.stack([x[:, 0] + term(*x.unbind(-1)), 0.5 * x[:, 1] + u[:, 0]], -1)

    traced = ncp.System(f, 2, TORQUE, periods={0: TURN}, dt=1).graph().plant_at(POINTS)
    np.testing.assert_allclose(np.exp(1j * traced), np.exp(1j * f(X, U).numpy()), atol=1e-6)


def test_every_wrap_is_found_among_many_sub_steps_with_friction():
    def f(x, u):
        angle, rate = x.unbind(-1)
        for _ in range(12):
            rate = rate + 0.01 * (angle.sin() - 0.3 * rate - 0.1 * rate.sign() + u[:, 0])
            angle = WRAPS["remainder"](angle + 0.01 * rate)
        return torch.stack([angle, rate], -1)

    graph = ncp.System(f, 2, TORQUE, periods={0: TURN}, dt=0.12).graph()
    assert {node.op for node in in_order(graph.plant)} & JUMPS == {"branch"}
    np.testing.assert_allclose(np.exp(1j * graph.plant_at(POINTS)), np.exp(1j * f(X, U).numpy()), atol=1e-12)


def test_an_angle_that_is_wrapped_but_not_declared_periodic_keeps_its_jump():
    system = ncp.System(pendulum_map(WRAPS["remainder"]).f, 2, TORQUE, dt=0.05)
    np.testing.assert_allclose(system.graph().plant_at(POINTS), system(X, U), atol=1e-13)


@pytest.mark.parametrize("periods", [None, {1: TURN}])
@pytest.mark.parametrize("name", ["remainder", "from zero"])
def test_a_sine_keeps_the_wrap_of_a_state_without_a_period(name, periods):
    def f(x, u):
        return torch.stack([0.5 * x[:, 0] + u[:, 0] + 0.3 * WRAPS[name](x[:, 0]).sin(), x[:, 1]], -1)

    graph = ncp.System(f, 2, TORQUE, periods=periods, dt=0.1).graph()
    assert any(node.op in JUMPS for node in in_order(graph.plant))


def test_the_offset_covers_the_push_of_a_modulus_that_misses_two_pi():
    system = ncp.System(lambda x, u: 0.5 * x + u + 0.3 * (x % TURN).sin(), 1, ncp.Box([-1], [1]), dt=0.1)
    policy = ncp.synthesize(system, ncp.Box([-0.1], [0.1]), feedback=True, iterations=0)
    # Just below 0 the sine is that of the float TURN, which is not 0.
    assert policy.certificate.offset > 0.3 * abs(math.sin(TURN))


def test_a_map_must_gain_whole_periods():
    with pytest.raises(ncp.InputError, match="changes by other than whole periods"):
        pendulum_map(lambda a: 0.9 * a)
    with pytest.raises(ncp.UnsupportedDynamicsError, match="not provably periodic in state 0"):
        pendulum_map(lambda a: a.clamp(-20, 20)).graph()
    with pytest.raises(ncp.UnsupportedDynamicsError, match=r"not provably periodic in state 0.*2 \* math.pi.$"):
        pendulum_map(period=6.283185).graph()


@pytest.mark.parametrize("traced", [True, False])
def test_search_takes_the_maps_own_steps(traced):
    system = pendulum_map(WRAPS["remainder"])
    integrator, once = Integrator(system, system.graph() if traced else None), catalogue.pendulum_v1(X, U)
    x, u = POINTS.T[:2], POINTS.T[2:]
    assert integrator.substeps_for(x, u, 0.05, np.ones(2)) == 1
    np.testing.assert_allclose(integrator(x, u, 0.05, 4).T, once, atol=1e-12)
    np.testing.assert_allclose(integrator(x, u, 0.1, 1).T, catalogue.pendulum_v1(once, U), atol=1e-12)
    knots = U.T[None].clone().requires_grad_()
    end = integrator.path(X.T, knots, 0.05, 1)[-1]
    np.testing.assert_allclose(end.detach().T, once, atol=1e-12)
    np.testing.assert_allclose(torch.autograd.grad(end[1].sum(), knots)[0][0, 0], 0.15 * (once[:, 1].abs() < 8))
    with pytest.raises(ncp.InputError, match=r"multiple of the map's step 0\.05"):
        integrator(x, u, 0.07, 1)


def test_a_float32_network_and_numpy_code_may_be_maps():
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))

    def learned(x, u):
        seen = torch.cat([x[:, :1].sin(), x[:, :1].cos() - 1, x[:, 1:], u], -1)
        after = x + 0.1 * (net(seen) - net(torch.zeros_like(seen)))
        return torch.cat([WRAPS["remainder"](after[:, :1]), after[:, 1:]], -1)

    system = ncp.System(learned, 2, TORQUE, periods={0: TURN}, dt=0.1)
    assert system.graph().step == 0.1
    check_trace_on_region(system, CYLINDER)
    plain = ncp.System(lambda x, u: np.array([0.9 * x[0] + math.sin(u[0])]), 1, TORQUE, dt=0.1)
    np.testing.assert_allclose(plain.paths(np.ones((1, 1)), np.zeros((1, 2, 1)), 0.1)[0, :, 0], [1, 0.9, 0.81])


def test_linear_designs_are_those_of_discrete_time():
    a, b = np.array([[1.2, 0.5, 0], [0, -1.1, 0], [0, 0, -1.5]]), np.array([[0], [1.0], [0]])
    system = ncp.System(lambda x, u: x @ torch.tensor(a.T) + u @ torch.tensor(b.T), 3, TORQUE, dt=0.5)
    np.testing.assert_allclose(np.hstack(discretised(system, 1)), np.c_[a @ a, a @ b + b], atol=1e-8)
    assert unreachable_modes(system, np.ones(3))[0][0].real == pytest.approx(math.log(1.5) / 0.5)
    a, b = a[:2, :2], b[:2]
    system = ncp.System(lambda x, u: x @ torch.tensor(a.T) + u @ torch.tensor(b.T), 2, TORQUE, dt=0.5)
    riccati, weight = scipy.linalg.solve_discrete_are(a, b, np.eye(2), 1), np.array(ncp.lqr_norm(system).weight)
    np.testing.assert_allclose(weight.T @ weight, riccati / riccati[0, 0], rtol=1e-6)


def test_a_fingerprint_sees_through_wrapping_and_notices_another_step():
    recorded = fingerprint(pendulum_map(), CYLINDER)
    assert fingerprint_mismatch(pendulum_map(WRAPS["from zero"]), recorded) is None
    assert "- x) / dt is" in fingerprint_mismatch(pendulum_map(dt=0.04), recorded)


def test_a_map_and_a_derivative_are_told_apart():
    with pytest.raises(ncp.InputError, match=r"gains that very period.*dt="):
        pendulum_map(dt=None)
    with pytest.warns(ncp.NcpWarning, match=r"step map.*dt="):
        ncp.System(catalogue.pendulum_v1, 2, TORQUE)
    with pytest.warns(ncp.NcpWarning, match=r"looks like a derivative.*leave dt out"):
        ncp.System(catalogue.pendulum, 2, TORQUE, periods={0: TURN}, dt=0.05)
    with pytest.raises(ncp.InputError, match=r"= x\*, got f\(\[3\], \[0\]\) = \[0\].*like a derivative"):
        ncp.System(lambda x, u: 3 - x + u, 1, TORQUE, equilibrium=(3, 0), dt=0.05)
    with pytest.raises(ncp.InputError, match=r"as if rounded. Pass equilibrium=\(\[0.33333"):
        ncp.System(lambda x, u: 0.7 * x + 0.1 + u, 1, TORQUE, equilibrium=(0.333, 0), dt=0.05)


@pytest.mark.parametrize("dt", [0, -0.1, math.inf, math.nan, True, "0.05", [0.05]])
def test_a_step_is_a_positive_number(dt):
    with pytest.raises(ncp.NcpError, match="dt must be"):
        pendulum_map(dt=dt)


def test_a_simulator_with_a_step_is_no_map():
    box = ncp.BlackBox(lambda x, u, dt: x + dt * u.cumsum(0), 1, TORQUE, dt=0.05)
    assert box.fixed_step == 0.05 and not box.discrete and pendulum_map().discrete
    np.testing.assert_allclose(box.evaluate(np.ones(1), np.ones(1)), [1])


def test_a_map_is_simulated_at_its_samples_alone():
    policy = made_up_policy([[0.5, 0.5]], [[0.5, 0.5]], discrete=True)
    system = ncp.System(
        lambda x, u: 0.8 * x + u - u.new_tensor([0.1, 0.2]), 2, policy.data.inputs, (0, [0.1, 0.2]), dt=0.1
    )
    loops = ncp.simulate(policy, system, [[0.3, 0.4], [0.9, 0.1]], 0.6, 8)
    np.testing.assert_allclose(loops.times, 0.1 * np.arange(7))
    assert torch.equal(loops.states[:, 1:], system(loops.states[:, :-1], loops.inputs)) and loops.parameters is None
    with pytest.raises(ncp.InputError, match=r"dt=0\.1, got a system with dt=0\.05"):
        ncp.simulate(policy, ncp.System(system.f, 2, system.inputs, (0, [0.1, 0.2]), dt=0.05), [0.3, 0.4], 0.6)
    with pytest.raises(ncp.InputError, match="for continuous time, got a map"):
        paper_constants(policy, system)
