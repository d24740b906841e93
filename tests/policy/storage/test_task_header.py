"""The header's keys for constraints, targets, maps, parameters and parked cores, in malformed and altered files."""

import copy
import functools
import math
import operator

import numpy as np
import pytest
import torch
from alterations import parts_of, written
from test_format_2 import assert_harmless, opened
from test_policy_file import ABSURD, assert_refused, places_in

import ncp_torch as ncp
from ncp_torch.errors import PolicyFileError

KEYS = ("constraints", "target", "discrete", "parameters")


def turning(x, u, p):
    return x + 0.1 * torch.stack([3 * p[:, 0] * u[:, 0], -2 * x[:, 1]], -1)


def below(x):
    return x[:, 1] - 2


@pytest.fixture(scope="module")
def system():
    return ncp.System(
        turning, 2, ncp.Box([-1], [1]), periods={0: 2 * math.pi}, dt=0.1, parameters=ncp.Box([0.9], [1.1])
    )


@pytest.fixture(scope="module")
def parts(system, tmp_path_factory):
    policy = ncp.synthesize(
        system,
        ncp.Box([-1, -1], [1, 1]),
        feedback=True,
        keep_in=ncp.Box([-2, -3], [2, math.inf]),
        avoid=[ncp.Box([1.5, 1], [1.5, 2])],
        constraint=below,
        target=ncp.Box([-0.5, -0.5], [0.5, 0.5]),
        iterations=1,
    )
    policy.save(path := tmp_path_factory.mktemp("task") / "policy.safetensors")
    ncp.verify(path, system, below).require()
    return parts_of(path)


@pytest.fixture
def altered(parts, tmp_path):
    def file(*trail, to):
        header = copy.deepcopy(parts[1])
        functools.reduce(operator.getitem, trail[:-1], header)[trail[-1]] = to
        return written(tmp_path / "policy.safetensors", parts[0], header)

    return file


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_absurd_values_are_refused_or_harmless(parts, altered):
    places, accepted = list(places_in({key: parts[1][key] for key in KEYS})), 0
    for index, place in enumerate(places):
        for value in ABSURD[index % 3 :: 3]:
            try:
                policy = opened(altered(*place, to=value))
            except PolicyFileError as refusal:
                assert str(refusal).isprintable()
                continue
            accepted += 1
            assert all(line.isprintable() for line in repr(policy).splitlines()) and policy.time_to_target() >= 0
    assert_harmless(policy)
    assert 10 < accepted < 2 * len(places)


@pytest.mark.parametrize(
    ("trail", "value", "words"),
    [
        (("constraints", "avoid"), [{"lower": [1, 1], "upper": [2, 2]}] * 1001, "1000 boxes"),
        (("constraints", "avoid", 0), {"lower": [6, None], "upper": [7, None]}, "outside every box"),
        (("constraints", "keep_in", "upper"), [1e6, None], "16 periods"),
        (("constraints", "function", "states"), [[0.0]], "record"),
        (("target", "lower"), [0.1, -0.5], "about the equilibrium"),
        (("parameters", "parts"), [257], "256 pieces"),
        (("parameters", "upper"), [None], "upper"),
        (("fingerprint", "parameters", 0), [1, 2], "fingerprint"),
        (("regulator", "parked"), True, "parked"),
        (("format_version",), 1, "format 2"),
    ],
)
def test_a_malformed_task_is_refused_by_name(altered, system, trail, value, words):
    assert_refused(altered(*trail, to=value), system, words)


@pytest.mark.parametrize(
    ("trail", "value", "claim"),
    [
        (("constraints", "avoid", 0), {"lower": [0.9 + 2 * np.pi, 0], "upper": [0.9 + 2 * np.pi, 0]}, "funnel"),
        (("target",), {"lower": [-1e-30, None], "upper": [1, None]}, "target"),
        (("discrete",), False, "system"),
        (("parameters", "lower"), [1.0], "parameters"),
    ],
)
def test_an_altered_task_is_not_verified(altered, system, trail, value, claim):
    verdict = ncp.verify(opened(altered(*trail, to=value)), system, below)
    assert any(failure.startswith(claim) for failure in verdict.failures), verdict
