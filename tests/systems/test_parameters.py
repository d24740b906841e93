"""Systems with uncertain parameters: their trace and its checks, fingerprints, simulation, and the usual mistakes."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from tables import made_up_policy

import ncp_torch as ncp
from ncp_torch.certify.trace_check import check_trace_on_paths, check_trace_on_region
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.symbolic.expr import in_order
from ncp_torch.systems.fingerprint import fingerprint, fingerprint_mismatch
from ncp_torch.systems.traced import ConstraintFunction

pytestmark = pytest.mark.filterwarnings("error::ncp_torch.NcpWarning")

RANGES, SQUARE = ncp.Box([1, 0.5], [3, 1.5]), Boxes(-np.ones((1, 2)), np.ones((1, 2)))
POLICY = made_up_policy([[0.5, 0.5]], [[0.5, 0.5]], parameters=RANGES, parameter_parts=(1, 1))
X, U, P = torch.tensor(np.random.default_rng(0).uniform(0.5, 1.5, (3, 20, 2)))


def leak(x, u, p):
    return (u - u.new_tensor([0.1, 0.2])) * p[:, 1:] - p[:, :1] * x


def plant(f=leak, parameters=RANGES, **options):
    return ncp.System(f, 2, POLICY.data.inputs, (0, [0.1, 0.2]), parameters=parameters, **options)


def unseen(term):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(term).result()


def names_in(outputs):
    return {node.name for node in in_order(outputs) if node.op == "var"}


@pytest.mark.parametrize("dt", [None, 1])
def test_a_proof_gets_f_and_search_the_velocity_at_the_middle(dt):
    system = plant(dt=dt)
    graph, middle = system.graph(), leak(X, U, X.new_tensor([[2, 1]]))
    assert names_in(graph.outputs) == {"x[0]", "x[1]", "u[0]", "u[1]"} == names_in(graph.plant) - {"p[0]", "p[1]"}
    np.testing.assert_allclose(graph.plant_at(np.hstack([X, U, P])), leak(X, U, P))
    assert torch.equal(system(X, U, P), leak(X, U, P)) and torch.equal(system(X, U), middle)
    assert torch.equal(system(X[0], U[0], [2, 1]), middle[0])
    with pytest.raises(ncp.InputError, match=r"p must have shape \(2,\), or \(20, 2\)"):
        system(X, U, P[:3])
    np.testing.assert_allclose(system.evaluate(X.numpy(), U.numpy()), middle - X * bool(dt))
    nominal = type(graph)(graph.states, graph.inputs, graph.outputs)
    np.testing.assert_allclose(nominal.plant_at(np.hstack([X, U])), middle - X * bool(dt))


def test_a_range_may_be_a_point_and_the_equilibrium_may_move():
    system = plant(lambda x, u, p: leak(x, u, p) + p[:, :1] - 2, ncp.Box([1, 1], [3, 1]))
    assert len(system.graph().parameters) == 2
    with pytest.raises(ncp.InputError, match=r"at the middle of the parameters, got f\(.*, \[2, 1\]\) = \[1, 1\]"):
        plant(lambda x, u, p: leak(x, u, p) + p[:, :1] - 1)


def test_a_period_must_hold_for_every_parameter():
    def f(x, u, p):
        return leak(torch.sin(x * p[:, 1:]), u, p)

    with pytest.raises(ncp.InputError, match="must repeat along a periodic state"):
        plant(f, periods={0: 2 * math.pi})
    with pytest.raises(ncp.UnsupportedDynamicsError, match="not provably periodic"):
        plant(f, ncp.Box([1, 1 - 1e-9], [3, 1 + 1e-9]), periods={0: 2 * math.pi}).graph()


@pytest.mark.parametrize(
    ("f", "parameters", "message"),
    [
        (lambda x, u: -x, RANGES, r"With parameters=, f takes \(x, u, p\), got a function of \(x, u\)"),
        (lambda x, u, mass, length: -x, RANGES, "one third argument"),
        (leak, None, "pass parameters=Box"),
        (leak, ([1, 1], [2, 2]), "parameters must be an ncp.Box"),
        (leak, ncp.Box([1, 1], [2, math.inf]), "parameters must .*finite"),
        (leak, ncp.Box([1] * 17, [2] * 17), "may have 16 parameters, got 17"),
        (lambda x, u, p: -x * p[:, 2, None], RANGES, r"p of shape \(4, 2\).*check state_dim, inputs and parameters"),
        (lambda x, u, p: -x / (p[:, :1] - 1), RANGES, r"defined for every p.*\[1, 1\]\) = \[nan"),
    ],
)
def test_mistakes_with_parameters_are_named(f, parameters, message):
    with pytest.raises(ncp.NcpError, match=message):
        plant(f, parameters)


def test_a_term_that_hides_at_a_corner_of_the_parameters_is_found():
    check_trace_on_region(plant(), SQUARE)
    hiding = plant(lambda x, u, p: leak(x, u, p) + unseen(lambda: 1.0 * (p.sum(-1, True) > 4.4999)))
    with pytest.raises(ncp.UnsupportedDynamicsError, match=r"in the region: f\(.*, \[3.0, 1.5\]\) is"):
        check_trace_on_region(hiding, SQUARE)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_paths_are_followed_to_where_only_extreme_parameters_lead(dt):
    def system(edge):
        def f(x, u, p):
            return x * (bool(dt) + (p[:, :1] - 2) * (0.8 if dt else 8)) + unseen(lambda: 1.0 * (x > edge))

        return plant(f, dt=dt)

    check_trace_on_paths(system(1e3), POLICY)
    with pytest.raises(ncp.UnsupportedDynamicsError, match="on the path of a cell"):
        check_trace_on_paths(system(1.7), POLICY)


def test_a_constraint_is_held_to_its_trace_as_the_dynamics_are():
    def checked(function):
        check_trace_on_region(plant(), SQUARE, ConstraintFunction(function, plant(), SQUARE))

    checked(lambda x: x.square().sum(-1) - 4)
    with pytest.raises(ncp.UnsupportedDynamicsError, match=r"trace of constraint.*constraint\(\[1.0, 1.0\]\) is"):
        checked(lambda x: x - 2 + unseen(lambda: 5.0 * (x == 1).all(-1, True)))
    generator = np.random.default_rng(0)
    with pytest.raises(ncp.UnsupportedDynamicsError, match=r"constraint is checked as.*random numbers"):
        checked(lambda x: x - 2 + 5 * (generator.random() < 1e-9))


@pytest.mark.parametrize("feedback", [False, True])
def test_synthesis_refuses_a_constraint_that_leaves_its_trace_at_a_corner(feedback):
    def constraint(x):
        return x - 2 + unseen(lambda: 5.0 * (x == 1).all(-1, True))

    with pytest.raises(ncp.UnsupportedDynamicsError, match="trace of constraint"):
        ncp.synthesize(plant(), ncp.Box([-1, -1], [1, 1]), feedback=feedback, constraint=constraint)


def test_a_fingerprint_notices_a_change_that_the_middle_hides():
    recorded = fingerprint(plant(), SQUARE)
    assert fingerprint_mismatch(plant(parameters=ncp.Box([2, 1], [2.5, 1])), recorded) is None
    assert "but was" in fingerprint_mismatch(plant(lambda x, u, p: leak(x, u, p) * p[:, 1:]), recorded)
    known = plant(lambda x, u: -x, None)
    assert "takes 0 parameter(s)" in fingerprint_mismatch(known, recorded)
    assert set(fingerprint(known, SQUARE)) == {"states", "inputs", "values"}


def test_a_simulation_takes_or_draws_its_parameters():
    system, starts = plant(lambda x, u, p: -p * x), np.full((3, 2), 0.5)
    drawn, again, other = (ncp.simulate(POLICY, system, starts, 0.2, seed=seed) for seed in (0, 0, 1))
    given = ncp.simulate(POLICY, system, starts, 0.2, parameters=[[1, 0.5], [3, 1], [3.1, 1]])
    shared = ncp.simulate(POLICY, system, starts, 0.2, parameters=[2, 1])
    assert torch.equal(drawn.parameters, again.parameters) and not torch.equal(drawn.parameters, other.parameters)
    assert len(drawn.parameters.unique(dim=0)) == 3 and drawn.certified.all()
    assert given.certified.tolist() == [True, True, False] and shared.parameters.tolist() == [[2, 1]] * 3
    for loops in (drawn, given, shared):
        np.testing.assert_allclose(loops.states[:, -1], 0.5 * torch.exp(-0.2 * loops.parameters), rtol=1e-7)
    for wrong, message in (([1, 2, 3], r"shape \(2,\), or \(3, 2\)"), ([1, math.nan], "finite")):
        with pytest.raises(ncp.InputError, match=message):
            ncp.simulate(POLICY, system, starts, 0.2, parameters=wrong)
    with pytest.raises(ncp.InputError, match="has none"):
        ncp.simulate(POLICY, plant(lambda x, u: -x, None), starts, 0.2, parameters=[2, 1])
