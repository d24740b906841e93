"""The policy in Gymnasium and in python-control."""

import contextlib
import sys

import control
import gymnasium
import numpy as np
import pytest
import torch
from tables import made_up_policy

import ncp_torch as ncp
from ncp_torch.adapters.control import controller_system, sampled_plant
from ncp_torch.adapters.gymnasium import Agent
from ncp_torch.cli import load_experiment


def angle_and_speed(observation):
    return np.stack([np.arctan2(observation[..., 1], observation[..., 0]), observation[..., 2]], axis=-1)


@pytest.fixture(scope="module")
def gym_policy():
    experiment = load_experiment("pendulum_gym")
    return ncp.synthesize(experiment.system, experiment.region, **experiment.options)


def test_the_agent_swings_up_pendulum_v1(gym_policy):
    env = gymnasium.make_vec("Pendulum-v1", 40, vectorization_mode="sync", max_episode_steps=400)
    agent, (observations, _), angles = Agent(gym_policy, env, state=angle_and_speed), env.reset(seed=0), []
    for _ in range(400):
        actions = agent(observations)
        assert actions in env.action_space
        observations = env.step(actions)[0]
        angles.append(angle_and_speed(observations)[:, 0])
    assert (np.abs(angles[-50:]).max(0) < 0.2).mean() >= 0.9


def test_an_asynchronous_vector_gets_the_actions_of_a_synchronous_one(gym_policy):
    actions = []
    for mode in ("sync", "async"):
        with contextlib.closing(gymnasium.make_vec("Pendulum-v1", 2, vectorization_mode=mode)) as env:
            # Gymnasium 1.0 closes the environment when its wrapper is collected.
            wrapped = gymnasium.wrappers.vector.RecordEpisodeStatistics(env)
            agent = Agent(gym_policy, wrapped, state=angle_and_speed)
            observations = env.reset(seed=0)[0]
            for _ in range(5):
                observations = env.step(action := agent(observations))[0]
            actions.append(action)
            env.set_attr("dt", [0.05, 0.025])
            with pytest.warns(ncp.NcpWarning, match="one clock"):
                Agent(gym_policy, env)
    assert np.array_equal(*actions) and np.any(actions)


def test_an_asynchronous_vector_without_dt_survives_its_refusal(gym_policy):
    def timeless():
        env = gymnasium.make("Pendulum-v1")
        del env.unwrapped.dt
        return env

    with contextlib.closing(gymnasium.vector.AsyncVectorEnv([timeless])) as env:
        with pytest.raises(ncp.InputError, match="Pass period"):
            Agent(gym_policy, env)
        assert Agent(gym_policy, env, angle_and_speed, period=0.05)(env.reset(seed=0)[0]) in env.action_space


def test_an_episode_repeats_after_reset(gym_policy):
    env = gymnasium.make("Pendulum-v1")
    agent, returns = Agent(gym_policy, env, state=angle_and_speed), []
    for _ in range(2):
        observation, total = env.reset(seed=3)[0], 0
        agent.reset()
        for _ in range(13):
            observation, reward, *_ = env.step(agent(observation))
            total += reward
        returns.append(total)
    assert returns[0] == returns[1] and agent.controller.certified


def test_an_environment_that_does_not_fit_is_refused(gym_policy, pendulum_policy):
    for policy, name, reason in (
        (pendulum_policy, "Pendulum-v1", "action space"),
        (gym_policy, "CartPole-v1", "action space"),
    ):
        with pytest.raises(ncp.InputError, match=reason):
            Agent(policy, gymnasium.make(name))
    env = gymnasium.make("Pendulum-v1")
    with pytest.raises(ncp.InputError, match="must divide"):
        Agent(gym_policy, env, period=0.03)
    del env.unwrapped.dt
    with pytest.raises(ncp.InputError, match="Pass period"):
        Agent(gym_policy, env)


def response(policy, system, start, calls, steps, **options):
    period = policy.dt / calls
    blocks = [sampled_plant(system, period, substeps=1), controller_system(policy, period, **options)]
    loop = control.interconnect(blocks, inputs=0, outlist=[*blocks[0].output_labels, *blocks[1].output_labels])
    initial = [start, np.zeros(blocks[1].nstates)]
    return [control.input_output_response(loop, period * np.arange(steps), 0, initial).outputs.T for _ in range(2)]


def test_python_control_reproduces_simulate(pendulum_policy, pendulum):
    first, again = response(pendulum_policy, pendulum, [3.0, 1.0], calls=2, steps=120)
    run = ncp.simulate(pendulum_policy, pendulum, [3.0, 1.0], duration=60 * pendulum_policy.dt, substeps=2)
    assert np.allclose(first[:, :2], run.states[0, :-1], atol=1e-9) and np.array_equal(first[:, 2:3], run.inputs[0])
    assert first[:, 3].all() and np.array_equal(first, again)


def test_python_control_with_gains_and_off_the_table():
    policy = made_up_policy([[2.0]], [[1.0]], gains=True)
    system = ncp.System(lambda x, u: u[..., :1] - 0.1 + 0 * x, 1, policy.data.inputs, equilibrium=([0], [0.1, 0.2]))
    outputs = response(policy, system, [2.3], calls=1, steps=12, off_table="raise")[0]
    assert torch.allclose(torch.tensor(outputs[:, 1:3]), ncp.simulate(policy, system, [2.3], 1.2, 1).inputs[0])
    with pytest.warns(ncp.NcpWarning, match="off the certified set"):
        assert not response(policy, system, [9.0], calls=1, steps=3)[0][:, 3].any()
    with pytest.raises(ncp.OffTableError):
        response(policy, system, [9.0], calls=1, steps=3, off_table="raise")
    with pytest.raises(ncp.InputError, match="must divide"):
        controller_system(policy, 0.03)


def test_a_missing_extra_is_named(pendulum_policy, monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ncp.MissingExtraError, match=r"ncp-torch\[control\]"):
        controller_system(pendulum_policy)


def test_a_map_is_a_plant_as_it_stands():
    system = load_experiment("pendulum_v1").system
    x, u = torch.tensor([3.0, 7.9], dtype=torch.float64), torch.tensor([1.5], dtype=torch.float64)
    assert sampled_plant(system).dt == 0.05
    np.testing.assert_array_equal(sampled_plant(system).dynamics(0, x.numpy(), u.numpy()), system(x, u))
    np.testing.assert_array_equal(sampled_plant(system, 0.1).dynamics(0, x.numpy(), u.numpy()), system(system(x, u), u))
    with pytest.raises(ncp.InputError, match="multiple of the map's step"):
        sampled_plant(system, 0.02)


def test_a_plants_parameters_are_the_params_of_its_block():
    system = ncp.System(lambda x, u, p: u - p * x, 1, ncp.Box([-1], [1]), parameters=ncp.Box([1], [3]))
    block = sampled_plant(system, 0.1)
    np.testing.assert_allclose(block.dynamics(0, [1], [0]), np.exp([-0.2]), rtol=1e-7)
    np.testing.assert_allclose(block.dynamics(0, [1], [0], params={"p": [3]}), np.exp([-0.3]), rtol=1e-7)
    with pytest.raises(ncp.InputError, match="needs a sampling time"):
        sampled_plant(system)


def test_a_policy_for_a_map_needs_no_clock_from_its_environment():
    fields = {"inputs": ncp.Box([-1, -1], [1, 1]), "discrete": True}
    env = gymnasium.Env()
    env.action_space = gymnasium.spaces.Box(-1, 1, (2,), np.float64)
    policy = made_up_policy([[0.5]], [[0.5]], **fields)
    agent, steps = Agent(policy, env), int(policy.steps[0])
    np.testing.assert_array_equal([agent(np.array([0.5])) for _ in range(steps)], policy.signals[0, :steps])
