"""Enclosures under constraints, of maps and over parameters, against closed forms and simulation."""

import dataclasses
import itertools
import math

import numpy as np
import pytest
import torch

import ncp_torch as ncp
from ncp_torch.certify.enclosure.certifier import EnclosureCertifier
from ncp_torch.policy.cells import CellTable
from ncp_torch.problem import Geometry
from ncp_torch.synthesis.request import checked_request

INF = math.inf


def certifier_of(system, dt, parts=None, epsilon=0.01, **asked):
    region = ncp.Box([-3] * system.state_dim, [3] * system.state_dim)
    data = Geometry.of(system, region, ncp.Norm(), np.full(system.state_dim, epsilon)).data(dt)
    data = dataclasses.replace(data, parameter_parts=parts or data.parameter_parts)
    return EnclosureCertifier(system.graph(), checked_request(system, region, **asked).spec(data, 0.1))


def cell(center, radius, *signal):
    return CellTable(np.array([center], float), np.full((1, len(center)), radius), np.array([signal], float)[..., None])


def proved(certifier, table):
    return np.isfinite(certifier.bound(table).contraction[0]).tolist()


def drifter(**keywords):
    return ncp.System(lambda x, u: 1.0 * u, 1, ncp.Box([-5], [5]), **keywords)


def thrown():
    return ncp.System(lambda x, u: torch.stack([x[..., 1], u[..., 0]], -1), 2, ncp.Box([-5], [5]))


@pytest.mark.parametrize(
    "wall", [{"avoid": [ncp.Box([1.3], [1.3 + 1e-9])]}, {"constraint": lambda x: 1e-12 - (x - 1.3) ** 2}]
)
def test_a_thin_wall_between_knots_stops_the_proof(wall):
    certifier, table = certifier_of(drifter(), 0.5, **wall), cell([2.0], 1e-3, -1, -1, -1)
    assert proved(certifier, table) == [True, False, False]
    assert certifier.blocked(table, np.array([3])).all()


@pytest.mark.parametrize("form", ["keep_in", "avoid", "constraint"])
@pytest.mark.parametrize(("gap", "passes"), [(2e-4, True), (-1e-6, False)])
def test_a_grazing_path_is_judged_tightly(form, gap, passes):
    # The fastest corner turns round within the knot, and both ends of the knot are far from the wall.
    wall = 1.001 + 1.001**2 / 4 + gap
    asked = {
        "keep_in": ncp.Box([-INF, -INF], [wall, INF]),
        "avoid": [ncp.Box([wall, -INF], [9, INF])],
        "constraint": lambda x: x[:, 0] - wall,
    }
    assert proved(certifier_of(thrown(), 1.0, **{form: asked[form]}), cell([1, 1], 1e-3, -2)) == [passes]


def test_a_slanted_constraint_sees_the_shape_of_the_set():
    # x - v is at most 1.2 for four knots, by when the box about the sheared set reaches 1.4.
    certifier = certifier_of(thrown(), 0.5, constraint=lambda x: x[:, 0] - x[:, 1] - 1.22)
    assert proved(certifier, cell([1, 0], 0.1, 0, 0, 0, 0, 0)) == [True] * 4 + [False]


@pytest.mark.parametrize("doubt", [{"disturbance": 0.3}, {"measurement_error": 0.15}])
def test_uncertainty_counts_against_a_constraint(doubt):
    wall, table = ncp.Box([-INF], [2.12]), cell([2.0], 0.01, 0)
    assert proved(certifier_of(drifter(), 0.5, keep_in=wall), table) == [True]
    assert proved(certifier_of(drifter(), 0.5, keep_in=wall, **doubt), table) == [False]


@pytest.mark.parametrize("wall", [{"avoid": [ncp.Box([-3.0], [-2.99])]}, {"constraint": lambda x: -2.99 - x}])
def test_an_obstacle_is_met_across_the_seam(wall):
    certifier = certifier_of(drifter(periods={0: 2 * math.pi}), 0.5, **wall)
    assert proved(certifier, cell([2.5], 0.01, 1, 1)) == [True, False]


def test_the_cores_own_signal_keeps_the_constraints():
    system = ncp.System(lambda x, u: 2 * x + u, 1, ncp.Box([-9], [9]))
    near, far = (certifier_of(system, 0.5, epsilon=0.1, keep_in=ncp.Box([-1], [top])).core() for top in (0.27, 0.28))
    assert near.blocked and near.delta == INF
    assert not far.blocked and 0.1 * math.e <= far.delta < 0.28


def test_a_map_keeps_its_constraints_at_the_samples():
    system = ncp.System(lambda x, u: x + u, 1, ncp.Box([-1], [1]), dt=0.1)
    certifier = certifier_of(system, 0.1, avoid=[ncp.Box([1.2], [1.3])])
    assert proved(certifier, cell([2.0], 0.01, -1, 0.1, 0.095, -1)) == [True, True, False, False]
    assert proved(certifier, cell([1.305], 0.01, -1)) == [False]


def swing(xp, x, u, p):
    return xp.stack([x[..., 1], xp.sin(x[..., 0]) * p[..., 0] + u[..., 0] / p[..., 1]], -1)


def stepped(xp, x, u, p):
    return x + 0.2 * swing(xp, x, u, p) - 0.1 * x * abs(x)


def flowed(x, u, p, push):
    for _ in range(20):
        slopes = [swing(np, x, u, p) + push]
        for share in (0.005, 0.005, 0.01):
            slopes.append(swing(np, x + share * slopes[-1], u, p) + push)
        x = x + 0.01 / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return x


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("parts", "gains"), [((1, 1), False), ((2, 3), True)])
def test_bounds_hold_for_every_parameter(discrete, parts, gains):
    box, rng, error, push = ncp.Box([0.8, 0.85], [1.2, 1.15]), np.random.default_rng(0), 1e-3, 2e-3
    plant = stepped if discrete else swing
    system = ncp.System(
        lambda x, u, p: plant(torch, x, u, p), 2, ncp.Box([-3], [3]), parameters=box, dt=0.2 if discrete else None
    )
    certifier = certifier_of(system, 0.2, parts, disturbance=push, measurement_error=error)
    centers, radii = rng.uniform(0.6, 1.4, (8, 2)) * rng.choice([-1, 1], (8, 2)), 10 ** rng.uniform(-3, -1.3, (8, 2))
    feedback = rng.uniform(-3, 3, (8, 4, 1, 2))
    table = CellTable(centers, radii, rng.uniform(-1.5, 1.5, (8, 4, 1)), feedback if gains else None)
    bounds = certifier.bound(table)
    signs = np.array(list(itertools.product(*[(-1, 1)] * 6, *[(-1, 0, 1)] * 2)))[:, None]
    read, p = signs[..., :2] * radii, 1 + signs[..., 6:] * [0.2, 0.15]
    x, w = centers + read + signs[..., 2:4] * error, signs[..., 4:6] * push
    start = np.abs(x).max(-1)
    for knot in range(4):
        u = table.signals[:, knot] + gains * np.einsum("nij,knj->kni", feedback[:, knot], read)
        x = stepped(np, x, u, p) + w if discrete else flowed(x, u, p, w)
        ratio = (np.abs(x).max(-1) / start).max(0)
        assert np.all((bounds.lower[:, knot] <= x) & (x <= bounds.upper[:, knot]))
        assert np.all(ratio <= bounds.contraction[:, knot]) and np.all(ratio <= bounds.overshoot[:, knot])
    assert np.median((bounds.upper - bounds.lower)[:, -1] / np.ptp(x, axis=0)) < 1.6


@pytest.mark.parametrize("parts", [(1,), (4,)])
def test_the_core_and_the_constraints_answer_to_the_worst_parameter(parts):
    system = ncp.System(lambda x, u, p: p * x + u, 1, ncp.Box([-9], [9]), parameters=ncp.Box([0], [1]))
    certifier = certifier_of(system, 0.2, parts, keep_in=ncp.Box([-INF], [1.45]))
    assert certifier.core().delta >= 0.01 * math.exp(0.2)
    assert proved(certifier, cell([1.0], 1e-3, 0, 0)) == [True, False]
