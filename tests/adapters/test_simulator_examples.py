"""The examples that run a policy on Gymnasium's own simulators."""

import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch

import ncp_torch as ncp
from ncp_torch.adapters.gymnasium import Agent
from ncp_torch.cli import load_experiment

EXAMPLES = Path(__file__).parents[2] / "examples"
cart = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "mujoco_inverted_pendulum.py")))
pendulum = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "gymnasium_pendulum.py")))


@pytest.fixture(scope="module")
def cart_policy():
    pytest.importorskip("mujoco")
    return cart.certified_policy()


def test_the_constants_are_the_environments():
    pytest.importorskip("mujoco")
    env = cart.simulator()
    np.testing.assert_allclose(env.model.body_mass[1:], cart.SYSTEM.nominal_parameters)
    np.testing.assert_allclose(env.model.jnt_range.T, [cart.JOINT_RANGES.lower[:2], cart.JOINT_RANGES.upper[:2]])
    assert env.dt == cart.TIME_STEP * cart.FRAME_SKIP and env.action_space.high == cart.MOTOR_RANGE


@pytest.mark.parametrize("masses", [None, *cart.corners(cart.MASSES)])
def test_the_model_has_mujocos_accelerations(masses):
    pytest.importorskip("mujoco")
    assert cart.model_error(masses) < 1e-10


def test_the_pole_balances_off_zero_whatever_the_masses():
    rest, no_force = torch.from_numpy(cart.SYSTEM.x_star), torch.zeros(1, dtype=torch.float64)
    for masses in cart.corners(cart.MASSES):
        assert not cart.SYSTEM(rest, no_force, masses).any()
        assert cart.SYSTEM(0 * rest, no_force, masses)[3] > 0.01


def test_the_certified_policy_brings_mujoco_to_rest(cart_policy):
    assert cart_policy.certificate.coverage == 1 and ncp.verify(cart_policy, cart.SYSTEM)
    starts = cart.corners(cart.REGION)
    assert cart.report(cart_policy, starts, cart_policy.settling_time(cart.AT_REST))
    assert not cart.report(cart_policy, starts[:1], settling_time=0.5)


def test_starts_that_share_a_simulator_move_as_each_would_alone(cart_policy):
    starts, env = cart.starts_across(cart.REGION, 3), cart.simulator()
    path, agent = cart.run_on_mujoco(cart_policy, starts, seconds=1), Agent(cart_policy, env)
    env.set_state(starts[1, :2], starts[1, 2:])
    alone = [starts[1]]
    for _ in path[1:]:
        alone.append(env.step(agent(alone[-1]))[0])
    np.testing.assert_allclose(path[:, 1], alone, atol=1e-6)


def test_an_ordinary_episode_lasts_to_its_time_limit(cart_policy):
    assert cart.episode_returns(cart_policy, 1).tolist() == [1000]


def test_the_mean_return_is_that_of_single_episodes(tmp_path, monkeypatch, capsys):
    system = load_experiment("pendulum_v1").system
    policy = ncp.synthesize(system, ncp.Box([-0.1, -0.1], [0.1, 0.1]), feedback=True)
    policy.save(path := tmp_path / "policy.safetensors")
    env, returns = gymnasium.make("Pendulum-v1"), np.zeros(3)
    monkeypatch.setattr(sys, "argv", ["example", str(path), "--episodes", "3"])
    # Most episodes start far from this small region.
    with pytest.warns(ncp.NcpWarning, match="certified"):
        pendulum.main()
        for seed in range(3):
            agent, observation = Agent(policy, env, state=pendulum.angle_and_speed), env.reset(seed=seed)[0]
            for _ in range(200):
                observation, reward, *_ = env.step(agent(observation))
                returns[seed] += reward
    printed = re.search(r"3 episodes: (\S+), with a standard error of (\S+)\.", capsys.readouterr().out).groups()
    np.testing.assert_allclose(np.array(printed, float), [returns.mean(), returns.std(ddof=1) / 3**0.5], atol=0.06)


@pytest.mark.parametrize(("example", "extra"), [(cart, "mujoco"), (pendulum, "gymnasium")])
def test_an_example_names_its_missing_extra(example, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, extra, None)
    monkeypatch.setattr(sys, "argv", ["example"])
    with pytest.raises(SystemExit, match=rf"pip install 'ncp-torch\[{extra}\]'"):
        example.main()
