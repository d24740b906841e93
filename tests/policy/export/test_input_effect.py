"""The proved effect of an input's error on f, against sampled differences."""

import dataclasses

import numpy as np
import pytest
import torch
from tables import made_up_policy

import ncp_torch as ncp
from ncp_torch.certify.input_error import InputEffect

ERROR, BOUNDS = 1e-4, ncp.Box([-1], [1])
PLANTS = {
    "product": (lambda x, u: x * u + u**3, {}),
    "quotient": (lambda x, u: u / (1.1 + torch.cos(x) * torch.sin(x + u)), {}),
    "kinks": (lambda x, u: (2 * u).clamp(-0.5, 0.5) + u.abs(), {}),
    "joined branches": (lambda x, u: torch.where(u > 0, 3 * u, 0.5 * u), {}),
    "switch in the state": (lambda x, u: torch.where(x > 1, 3 * u, u), {}),
    "jump": (lambda x, u: u + 0.25 * (u > 0.5), {}),
    "parameter": (lambda x, u, p: p * u, {"parameters": ncp.Box([1], [7])}),
    "map": (lambda x, u: x + 0.1 * u, {"dt": 0.1}),
}


def effect_on(system):
    data = made_up_policy([[1.0]], [[0.5]], inputs=BOUNDS, u_star=np.zeros(1)).data
    return InputEffect(system.graph(), dataclasses.replace(data, parameters=system.parameters), np.array([2.0]))


@pytest.mark.parametrize("name", PLANTS)
def test_the_bound_holds_and_is_near_the_worst_case(name):
    f, options = PLANTS[name]
    x, u = torch.tensor(np.random.default_rng(0).uniform([-2, -1], [2, 1 - ERROR], (200_000, 2)).T[..., None])
    rest = [torch.full_like(x, 7)] * ("parameters" in options)
    worst = (f(x, u + ERROR, *rest) - f(x, u, *rest)).abs().max().item()
    bound = effect_on(ncp.System(f, 1, BOUNDS, **options))(np.array([ERROR])).item()
    assert worst * (1 - 1e-9) <= bound <= 3 * worst


def test_there_is_no_bound_across_a_pole():
    assert effect_on(ncp.System(lambda x, u: u / (x - 1.5), 1, BOUNDS))(np.array([ERROR])).item() == np.inf
