"""Write down Gymnasium's InvertedPendulum-v5, certify a policy for it, and run that policy on MuJoCo itself.

The proof is about the equations below, for all masses within 5%. The runs on MuJoCo are measurements.
"""

import argparse
import importlib.util
import itertools
import math
import sys

import numpy as np
import torch

import ncp_torch as ncp
from ncp_torch.adapters.gymnasium import Agent

ENVIRONMENT = "InvertedPendulum-v5"

# From the environment's inverted_pendulum.xml, in SI units. The density is MuJoCo's default.
GRAVITY, DENSITY, DAMPING, GEAR = 9.81, 1000.0, 1.0, 100.0
CART_RADIUS, CART_LENGTH = 0.1, 0.2
POLE_RADIUS, POLE_TIP = 0.049, (0.001, 0.6)
MOTOR_RANGE, RAIL_END, HINGE_STOP = 3.0, 1.0, math.pi / 2
TIME_STEP, FRAME_SKIP = 0.02, 2
# The environment ends an episode beyond this angle.
EPISODE_ANGLE = 0.2


def capsule(radius, length):
    """The mass of a cylinder with round caps, and its inertia about a crosswise axis through its centre."""
    cylinder, caps = DENSITY * math.pi * radius**2 * length, DENSITY * 4 / 3 * math.pi * radius**3
    cylinder_inertia = cylinder * (radius**2 / 4 + length**2 / 12)
    caps_inertia = caps * (2 / 5 * radius**2 + length**2 / 4 + 3 / 8 * length * radius)
    return cylinder + caps, cylinder_inertia + caps_inertia


# The pole's tip is a millimetre off the vertical, so it balances at a hinge angle of -LEAN.
POLE_LENGTH, LEAN = math.hypot(*POLE_TIP), math.atan2(*POLE_TIP)
CART_MASS, _ = capsule(CART_RADIUS, CART_LENGTH)
POLE_MASS, POLE_INERTIA = capsule(POLE_RADIUS, POLE_LENGTH)
# From the hinge to the pole's centre, and the inertia about the hinge for each kilogram of pole.
ARM = POLE_LENGTH / 2
GYRATION = POLE_INERTIA / POLE_MASS + ARM**2

MASSES = ncp.Box([0.95 * CART_MASS, 0.95 * POLE_MASS], [1.05 * CART_MASS, 1.05 * POLE_MASS])
REGION = ncp.Box([-0.4, -0.2, -0.5, -0.5], [0.4, 0.2, 0.5, 0.5])
# The equations leave out the joints' stops, so the proof has to keep clear of both.
JOINT_RANGES = ncp.Box([-RAIL_END, -HINGE_STOP, -math.inf, -math.inf], [RAIL_END, HINGE_STOP, math.inf, math.inf])
AT_REST = 1e-3


def inverted_pendulum(x, u, p):
    """The state is the environment's observation, the input its action, and p the masses of cart and pole."""
    _, angle, velocity, rate = x.unbind(-1)
    cart, pole = p.unbind(-1)
    sine, cosine = torch.sin(angle + LEAN), torch.cos(angle + LEAN)
    force = GEAR * u[..., 0] - DAMPING * velocity + pole * ARM * sine * rate**2
    # The pole's angular acceleration if the cart did not accelerate.
    falling = (GRAVITY * ARM * sine - DAMPING * rate / pole) / GYRATION
    acceleration = (force - pole * ARM * cosine * falling) / (cart + pole * (1 - ARM**2 / GYRATION * cosine**2))
    return torch.stack([velocity, rate, acceleration, falling - ARM / GYRATION * cosine * acceleration], dim=-1)


SYSTEM = ncp.System(
    inverted_pendulum,
    state_dim=4,
    inputs=ncp.Box([-MOTOR_RANGE], [MOTOR_RANGE]),
    equilibrium=([0, -LEAN, 0, 0], [0]),
    parameters=MASSES,
    state_names=["position (m)", "angle (rad)", "velocity (m/s)", "angular rate (rad/s)"],
)


def certified_policy():
    dt = TIME_STEP * FRAME_SKIP
    return ncp.synthesize(SYSTEM, REGION, feedback=True, dt=dt, keep_in=JOINT_RANGES, require_full=True)


def corners(box):
    return np.array(list(itertools.product(*zip(box.lower, box.upper, strict=True))))


def simulator(masses=None):
    """The environment, without the wrappers that would end an episode. Other masses change its bodies' density."""
    import gymnasium
    import mujoco

    env = gymnasium.make(ENVIRONMENT).unwrapped
    if masses is not None:
        for name, mass in zip(("cart", "pole"), masses, strict=True):
            body = env.model.body(name)
            body.inertia *= mass / body.mass
            body.mass = mass
        mujoco.mj_setConst(env.model, env.data)
    return env


def model_error(masses=None, samples=200):
    """The greatest difference from MuJoCo's accelerations, over random states within the joints' ranges."""
    env, rng = simulator(masses), np.random.default_rng(0)
    states = rng.uniform(-1, 1, (samples, 4)) * [RAIL_END, HINGE_STOP, 5, 10]
    actions, theirs = rng.uniform(-MOTOR_RANGE, MOTOR_RANGE, (samples, 1)), []
    for state, action in zip(states, actions, strict=True):
        env.data.ctrl = action
        env.set_state(state[:2], state[2:])
        theirs.append(env.data.qacc.copy())
    ours = SYSTEM(torch.from_numpy(states), torch.from_numpy(actions), masses)[:, 2:]
    return np.abs(ours.numpy() - theirs).max()


def starts_across(box, count):
    """Its corners, which are the hardest, then uniform samples."""
    return np.vstack([corners(box), np.random.default_rng(0).uniform(box.lower, box.upper, (count, box.dim))])[:count]


def run_on_mujoco(policy, starts, seconds, masses=None):
    """The observations, of shape (steps + 1, starts, 4). The starts take turns on one simulator, a step each."""
    env = simulator(masses)
    agent, path = Agent(policy, env, off_table="raise"), [starts]

    def step(state, action):
        env.data.qpos, env.data.qvel = state[:2], state[2:]
        return env.step(action)[0]

    for _ in range(math.ceil(seconds / env.dt)):
        path.append(np.array([step(*pair) for pair in zip(path[-1], agent(path[-1]), strict=True)]))
    return np.array(path)


def report(policy, starts, settling_time):
    """Print a row for each pair of masses. True if all loops rest from the proved time on, and none touches an end."""
    print("| cart, pole (kg) | at rest | slowest (s) | touch an end | farthest (m) | pass 0.2 rad |")
    print("| --- | --- | --- | --- | --- | --- |")
    passed = True
    for masses in (None, *corners(MASSES)):
        path = run_on_mujoco(policy, starts, settling_time + 1, masses)
        moving, times = np.abs(path - SYSTEM.x_star).max(-1) > AT_REST, policy.dt * np.arange(len(path))
        resting = ~moving[times >= settling_time].any(0)
        slowest = times[moving.any(1)].max(initial=0) + policy.dt
        travel = np.abs(path[..., 0]).max(0)
        touching, ended = travel >= RAIL_END, np.abs(path[1:, :, 1]).max(0) > EPISODE_ANGLE
        label = "as shipped" if masses is None else f"{masses[0]:.2f}, {masses[1]:.2f}"
        print(f"| {label} | {resting.sum()} | {slowest:.2f} | {touching.sum()} | {travel.max():.2f} | {ended.sum()} |")
        passed &= resting.all() and not touching.any()
    return passed


def episode_returns(policy, episodes):
    """In the environment as it is registered: from its own starts, a point for each step within EPISODE_ANGLE."""
    import gymnasium

    env = gymnasium.make_vec(ENVIRONMENT, episodes, vectorization_mode="sync")
    agent, (observations, _) = Agent(policy, env, off_table="raise"), env.reset(seed=0)
    returns, running = np.zeros(episodes), np.ones(episodes, bool)
    while running.any():
        observations, rewards, terminated, truncated, _ = env.step(agent(observations))
        returns += rewards * running
        running &= ~(terminated | truncated)
    return returns


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=1000, help="how many starts to run on MuJoCo")
    count = parser.parse_args().starts
    if count < 1:
        parser.error(f"--starts must be at least 1, got {count}")
    if not all(map(importlib.util.find_spec, ("gymnasium", "mujoco"))):
        sys.exit("This example needs Gymnasium and MuJoCo. Install them with: pip install 'ncp-torch[mujoco]'")

    error = max(model_error(masses) for masses in (None, *corners(MASSES)))
    print(f"The model's accelerations are within {error:.0e} of MuJoCo's.")
    policy = certified_policy()
    settling_time = policy.settling_time(AT_REST)
    print(f"{len(policy)} cells cover {policy.certificate.coverage:.0%} of the region.")
    print(f"Proved: every state is within {AT_REST} of rest after {settling_time:.2f} s.")
    print(verdict := ncp.verify(policy, SYSTEM))
    print(f"Measured on MuJoCo, from {count} starts:")
    passed = report(policy, starts_across(REGION, count), settling_time)
    print(f"The least return of 10 ordinary episodes is {episode_returns(policy, 10).min():.0f}, of 1000 at most.")
    sys.exit(0 if verdict and passed else 1)


if __name__ == "__main__":
    main()
