"""Small systems and policies that many tests share."""

import math
import os

import pytest
import torch

import ncp_torch as ncp


def pytest_configure(config):
    # Workers inherit this. Threads that wait for a core that another worker holds only slow both down.
    if config.getoption("numprocesses", None):
        os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))


def pendulum_dynamics(x, u):
    return torch.stack([x[..., 1], torch.sin(x[..., 0]) + u[..., 0]], dim=-1)


@pytest.fixture(scope="session")
def pendulum():
    return ncp.System(pendulum_dynamics, state_dim=2, inputs=ncp.Box([-5], [5]), periods={0: 2 * math.pi})


@pytest.fixture(scope="session")
def pendulum_region():
    return ncp.Box([-math.pi, -4], [math.pi, 4])


@pytest.fixture(scope="session")
def pendulum_policy(pendulum, pendulum_region):
    """Shared, so copy it before changing it."""
    return ncp.synthesize(pendulum, pendulum_region, rate=0.1, horizon=1.5, epsilon=0.05)


def same_tables(first, second):
    tensors = dict(second.named_buffers())
    return all(torch.equal(tensor, tensors[name]) for name, tensor in first.named_buffers())
