"""Search with feedback: nominal paths, the slack and its gradient, and what training gains."""

import math

import numpy as np
import pytest
import torch

import ncp_torch as ncp
from ncp_torch.search.funnel.training import FunnelTraining
from ncp_torch.synthesis.algorithm import new_parameters
from ncp_torch.synthesis.funnel.covering import FunnelCovering
from ncp_torch.synthesis.funnel.setup import setup_for
from ncp_torch.synthesis.funnel.splitting import parts_for
from ncp_torch.synthesis.request import checked_request

STARTS = np.array([[3.0, 0.0], [-2.0, 1.0]])
AIMS = np.zeros_like(STARTS.T)


def weak_pendulum(x, u):
    return torch.stack([x[..., 1], torch.sin(x[..., 0]) + u[..., 0]], dim=-1)


@pytest.fixture(scope="module")
def covering():
    system = ncp.System(weak_pendulum, 2, ncp.Box([-0.7], [0.7]), periods={0: 2 * math.pi})
    request = checked_request(system, ncp.Box([-math.pi, -2], [math.pi, 2]), feedback=True)
    return FunnelCovering(setup_for(request), request.settings)


@pytest.fixture(scope="module")
def paths(covering):
    planner = covering.signals.planner
    return planner.cheapest(planner(STARTS, [], 8, np.random.default_rng(0), lambda: False), len(STARTS))


def test_nominal_paths_swing_up_and_obey_the_dynamics(covering, paths):
    assert (covering.signals.planner.arrivals(paths) <= covering.model.tuning.knots).all()
    assert np.abs(paths.inputs).max() <= 0.7
    flowed = covering.problem.system.paths(STARTS, paths.inputs[:30].transpose(2, 0, 1), covering.data.dt, 4)
    assert np.allclose(flowed[:, -1], paths.states[30].T, atol=1e-5)


def test_the_slack_predicts_the_certifier_and_its_gradient_is_right(covering, paths):
    planner, radii = covering.signals.planner, np.full((2, 2), 0.02)
    laws, steps = planner.optimiser.tracking(paths), planner.arrivals(paths)
    tensors = [torch.tensor(array, requires_grad=True) for array in (STARTS.T, radii.T, *laws.arrays())]
    slack = covering.signals.objective(*tensors, steps, AIMS).slack
    proved = covering.certifier.tubes(laws.table(STARTS, radii), steps).core_norm[[0, 1], steps - 1]
    assert np.allclose(slack.detach(), -np.log(proved / covering.data.regulator.level), atol=0.1)

    for index in (1, 2, 4):  # radii, knots and gains
        nudge = 1e-7 * torch.tensor(np.random.default_rng(index).normal(size=tensors[index].shape))
        (gradient,) = torch.autograd.grad(slack.sum(), tensors[index], retain_graph=True)
        moved = [tensor + nudge if place == index else tensor for place, tensor in enumerate(tensors)]
        change = (covering.signals.objective(*moved, steps, AIMS).slack - slack).sum()
        assert change.item() == pytest.approx((gradient * nudge).sum().item(), rel=0.02, abs=1e-12)


def test_training_widens_what_a_signal_serves(covering, paths):
    planner, radii, volumes = covering.signals.planner, np.ones((2, 2)), []
    for iterations in (0, 30):
        parameters = new_parameters(covering)
        laws, steps = planner.optimiser.tracking(paths), planner.arrivals(paths)
        training = FunnelTraining(covering.signals.objective, STARTS, radii, laws, steps, AIMS)
        trained = training.run(radii, parameters, covering.optimizer(parameters), iterations, lambda: False)
        volumes.append(trained.shares.prod(-1))
    assert (volumes[1] > 1.5 * volumes[0]).all()


def test_cells_are_cut_along_the_axes_that_shrank_and_never_into_many():
    assert parts_for(np.array([[1, 0.3, 1], [0.99, 1, 1], [0.4, 1, 0.4]])).tolist() == [[1, 2, 1], [2, 1, 1], [2, 1, 2]]
    assert parts_for(np.full((1, 16), 0.01)).prod() == 16
