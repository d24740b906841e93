"""Swing up Gymnasium's Pendulum-v1. Needs `pip install 'ncp-torch[gymnasium]'`.

ncp-torch synthesize experiment=pendulum_gym hydra.run.dir=out
python examples/gymnasium_pendulum.py out/policy.safetensors
"""

import sys

import gymnasium
import numpy as np

import ncp_torch as ncp
from ncp_torch.adapters.gymnasium import Agent


def angle_and_speed(observation):
    cosine, sine, speed = observation
    return [np.arctan2(sine, cosine), speed]


if len(sys.argv) != 2:
    sys.exit(__doc__)
env = gymnasium.make("Pendulum-v1", max_episode_steps=400)
agent = Agent(ncp.load_policy(sys.argv[1]), env, state=angle_and_speed)

for seed in range(3):
    observation, _ = env.reset(seed=seed)
    agent.reset()
    total, over = 0.0, False
    while not over:
        observation, reward, terminated, truncated, _ = env.step(agent(observation))
        total, over = total + reward, terminated or truncated
    print(f"episode {seed}: return {total:.0f}, final angle {angle_and_speed(observation)[0]:+.3f}")
