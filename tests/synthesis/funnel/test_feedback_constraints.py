"""Constraints and targets with `feedback=True`, from end to end."""

import math
from math import inf

import numpy as np
import pytest
import torch

import ncp_torch as ncp
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.chart import Chart
from ncp_torch.policy.constraints import Constraints
from ncp_torch.search.funnel.guide import GridGuide

pytestmark = pytest.mark.filterwarnings("ignore::ncp_torch.NcpWarning")

QUICK = {"feedback": True, "iterations": 2}
PLANE = ncp.System(lambda x, u: u, 2, ncp.Box([-1, -1], [1, 1]))
# A cup with walls of no thickness, open away from x*.
CUP = [ncp.Box([2, -1], [2, 1]), ncp.Box([2, 1], [4, 1]), ncp.Box([2, -1], [4, -1])]
IN_THE_CUP = ncp.Box([2.6, -0.3], [3.2, 0.3])


def loops_of(policy, system, region, duration, count=40):
    shares = np.clip(np.random.default_rng(0).uniform(-0.3, 1.3, (4 * count, region.dim)), 0, 1)
    starts = region.lower + shares * (region.upper - region.lower)
    starts = starts[policy.covers(starts).numpy()][:count]
    assert len(starts) >= count // 2
    return ncp.simulate(policy, system, starts, duration, substeps=2)


def crosses(states, wall):
    """Whether the box about any step of the paths meets the wall."""
    before, after = states[:, :-1], states[:, 1:]
    return Boxes(np.minimum(before, after), np.maximum(before, after)).meets(wall).any()


@pytest.fixture(scope="module")
def cup_policy():
    return ncp.synthesize(PLANE, IN_THE_CUP, avoid=CUP, disturbance=1e-4, **QUICK)


def test_search_finds_its_way_out_of_a_trap_with_thin_walls(cup_policy, tmp_path):
    cup_policy.save(tmp_path / "cup.safetensors")
    policy = ncp.load_policy(tmp_path / "cup.safetensors")
    assert policy.data.constraints.avoid == tuple(CUP)
    assert policy.certificate.coverage == 1 and ncp.verify(policy, PLANE)
    states = loops_of(policy, PLANE, IN_THE_CUP, policy.settling_time(0.01)).states.numpy()
    assert not any(crosses(states, wall) for wall in CUP)
    assert states[..., 0].max(1).min() > 4 and np.abs(states[:, -1]).max() <= 0.01


def test_expand_and_refine_keep_the_walls(cup_policy):
    added = ncp.Box([2.6, 0.3], [3.2, 0.6])
    grown = ncp.refine(ncp.expand(cup_policy, PLANE, added, iterations=2), PLANE, share=0.3, iterations=1)
    assert grown.data.constraints.avoid == tuple(CUP) and grown.certificate.coverage == 1 and ncp.verify(grown, PLANE)
    states = loops_of(grown, PLANE, added, grown.settling_time(0.1), 10).states.numpy()
    assert not any(crosses(states, wall) for wall in CUP)
    with pytest.raises(ncp.InputError, match="keeps its avoid"):
        ncp.expand(cup_policy, PLANE, added, avoid=CUP[:1])


def test_a_route_goes_round_a_wall_and_keeps_away_from_it():
    chart = Chart(np.zeros(2), {})
    free_space = FreeSpace(Constraints.checked(None, CUP, chart), chart)
    guide, start = (
        GridGuide.of(free_space, Boxes(IN_THE_CUP.lower[None], IN_THE_CUP.upper[None])),
        np.array([[3.0, 0.1]]),
    )
    route = guide.waypoints(start, np.linspace(0, 1.05, 400)[:, None] * guide.lengths(start)).transpose(2, 0, 1)
    assert np.allclose(route[0, [0, -1]], [start[0], [0, 0]])
    assert not any(crosses(route, Boxes(wall.lower - 0.1, wall.upper + 0.1)) for wall in CUP)


def test_signals_relay_one_another_along_a_long_corridor():
    system, region = PLANE, ncp.Box([-0.5, -0.5], [11.5, 2.7])
    walls = [ncp.Box([-1, 0.5], [10.5, 0.6]), ncp.Box([0.5, 1.6], [12, 1.7])]
    policy = ncp.synthesize(system, region, keep_in=region, avoid=walls, **QUICK)
    assert policy.certificate.hops >= 3 and 0.9 < policy.certificate.coverage < 1 and ncp.verify(policy, system)
    states = loops_of(policy, system, region, policy.settling_time(0.05), 12).states.numpy()
    assert not any(crosses(states, wall) for wall in walls) and np.abs(states[:, -1]).max() <= 0.05


def test_coverage_is_a_share_of_the_free_region_and_the_function_is_passed_again():
    system, region = ncp.System(lambda x, u: u, 1, ncp.Box([-1], [1])), ncp.Box([-1], [3])

    def bar(x):
        return 0.25 - (x - 1.5) ** 2

    policy = ncp.synthesize(system, region, constraint=bar, **QUICK)
    # The bar covers 1 to 2, and nothing gets past it.
    assert 0.64 < policy.certificate.coverage < 2 / 3
    assert policy.covers([[0.9], [1.5], [2.5]]).tolist() == [True, False, False]
    assert ncp.verify(policy, system, constraint=bar)
    assert "constraint" in str(ncp.verify(policy, system, constraint=lambda x: bar(x + 0.5)))
    with pytest.raises(ncp.InputError, match="pass the function again"):
        ncp.verify(policy, system)
    with pytest.raises(ncp.InputError, match="pass the function again"):
        ncp.refine(policy, system)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"keep_in": ncp.Box([0, -1], [1, 1])}, "x\\* breaks the constraint"),
        ({"avoid": [ncp.Box([-1, -inf], [0, inf])]}, "x\\* breaks the constraint"),
        ({"constraint": lambda x: 1 - x[:, 0]}, "x\\* breaks the constraint"),
        ({"target": ncp.Box([1, -1], [2, 1])}, "box about the equilibrium"),
        ({"keep_in": ncp.Box([-1], [1])}, "needs 2 coordinates"),
        ({"avoid": [[0, 1]]}, "must be an ncp.Box"),
        ({"avoid": [ncp.Box([2, -1], [4, 1])]}, "lies in what they forbid"),
        ({"constraint": lambda x: x.sum()}, "a row for each"),
        ({"constraint": lambda x: x > 9}, "tensor of floats"),
        ({"cost": lambda x: x}, "cost must accept"),
        ({"cost": lambda x, u: x}, "a row for each"),
        ({"feedback": False, "method": "paper", "avoid": CUP}, "needs the certificate 'enclosure'"),
    ],
)
def test_bad_constraints_are_refused_with_their_cause(keywords, words):
    with pytest.raises((ncp.InputError, ncp.InputTypeError), match=words):
        ncp.synthesize(PLANE, IN_THE_CUP, **QUICK | keywords)


def test_only_constraints_and_targets_may_be_unbounded():
    with pytest.raises(ncp.InputError, match="region must be finite"):
        ncp.synthesize(PLANE, ncp.Box([-1, -inf], [1, inf]))
    with pytest.raises(ncp.InputError, match="inputs must be finite"):
        ncp.System(lambda x, u: u, 1, ncp.Box([-inf], [1]))


def test_a_unicycle_parks_in_its_target_and_stays():
    def unicycle(x, u):
        return torch.stack([u[:, 0] * x[:, 2].cos(), u[:, 0] * x[:, 2].sin(), u[:, 1]], dim=-1)

    system = ncp.System(unicycle, 3, ncp.Box([-1, -1], [1, 1]), periods={2: 2 * math.pi})
    region, target = ncp.Box([1.5, 0.8, -0.2], [1.8, 1.1, 0.2]), ncp.Box([-0.5, -0.5, -inf], [0.5, 0.5, inf])
    policy = ncp.synthesize(system, region, target=target, **QUICK)
    assert policy.data.regulator.parked and policy.certificate.coverage == 1 and ncp.verify(policy, system)
    assert policy.time_to_target() < inf == policy.settling_time(0.1)
    loops = loops_of(policy, system, region, policy.time_to_target() + 3, 12)
    outside = (loops.states[..., :2].abs() > 0.5).any(-1)
    assert ((outside * loops.times).amax(-1) <= policy.time_to_target(loops.states[:, 0])).all()


def test_a_target_that_uncertainty_puts_out_of_reach_is_an_error():
    with pytest.raises(ncp.NotCertifiedError, match="not to stay in the target"):
        ncp.synthesize(PLANE, IN_THE_CUP, target=ncp.Box([-1e-6] * 2, [1e-6] * 2), disturbance=0.01, **QUICK)
