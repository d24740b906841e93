"""Swing up Gymnasium's Pendulum-v1 with the policy of the `pendulum_v1` experiment, and measure its mean return.

The policy is proved for the environment's own map, and trained on its cost. The return is a measurement.
"""

import argparse
import importlib.util
import math
import sys

import numpy as np

import ncp_torch as ncp
from ncp_torch.adapters.gymnasium import Agent
from ncp_torch.cli import load_experiment

# An episode ends upright if its angle and speed are then within this of 0.
UPRIGHT = 0.01


def angle_and_speed(observations):
    cosine, sine, speed = observations.T
    return np.stack([np.arctan2(sine, cosine), speed], axis=-1)


def run_episodes(policy, episodes):
    """Each episode's return and last state. They run side by side, and episode k has seed k."""
    import gymnasium

    env = gymnasium.make_vec("Pendulum-v1", episodes, vectorization_mode="sync")
    agent, (observations, _) = Agent(policy, env, state=angle_and_speed), env.reset(seed=0)
    returns, truncated = np.zeros(episodes), np.zeros(episodes, bool)
    # Only the time limit ends an episode, so all end together.
    while not truncated.any():
        observations, rewards, _, truncated, _ = env.step(agent(observations))
        returns += rewards
    return returns, angle_and_speed(observations)


def synthesized_policy():
    experiment = load_experiment("pendulum_v1")
    return ncp.synthesize(experiment.system, experiment.region, **experiment.options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policy", nargs="?", help="a policy file; without one, the experiment's is synthesised")
    parser.add_argument("--episodes", type=int, default=1000, help="how many episodes to average over")
    arguments = parser.parse_args()
    if (episodes := arguments.episodes) < 2:
        parser.error(f"--episodes must be at least 2 to give a standard error, got {episodes}")
    if not importlib.util.find_spec("gymnasium"):
        sys.exit("This example needs Gymnasium. Install it with: pip install 'ncp-torch[gymnasium]'")

    try:
        policy = synthesized_policy() if arguments.policy is None else ncp.load_policy(arguments.policy)
        returns, last = run_episodes(policy, episodes)
    except ncp.NcpError as error:
        sys.exit(str(error))
    standard_error = returns.std(ddof=1) / math.sqrt(episodes)
    print(f"{len(policy)} cells cover {policy.certificate.coverage:.0%} of the region.")
    print(f"Mean return over {episodes} episodes: {returns.mean():.1f}, with a standard error of {standard_error:.1f}.")
    print(f"{np.sum(np.abs(last).max(-1) <= UPRIGHT)} of them end within {UPRIGHT} of upright and at rest.")


if __name__ == "__main__":
    main()
