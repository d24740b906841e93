"""Certify a pendulum that is known only through a NumPy simulator.

python examples/black_box.py [policy.safetensors]
"""

import math
import sys

import numpy as np

import ncp_torch as ncp

MASS, LENGTH, GRAVITY, TORQUE_LIMIT = 0.1, 10.0, 9.81, 50.0
LONGEST_STEP = 0.025


def slope(states, torques):
    angle, speed = states.T
    return np.stack([speed, GRAVITY / LENGTH * np.sin(angle) + torques[:, 0] / (MASS * LENGTH**2)], axis=-1)


def simulate(states, inputs, dt):
    """From states (n, 2) under torques (n, T, 1), each held for dt, to the states (n, T, 2) after each."""
    substeps = math.ceil(dt / LONGEST_STEP)
    h, visited = dt / substeps, []
    for torques in inputs.swapaxes(0, 1):
        for _ in range(substeps):
            a = slope(states, torques)
            b = slope(states + h / 2 * a, torques)
            c = slope(states + h / 2 * b, torques)
            states = states + h / 6 * (a + 2 * b + 2 * c + slope(states + h * c, torques))
        visited.append(states)
    return np.stack(visited, axis=1)


def main(path=None):
    torques = ncp.Box([-TORQUE_LIMIT], [TORQUE_LIMIT])
    plant = ncp.BlackBox(simulate, 2, torques, periods={0: 2 * math.pi}, batched=True, accuracy=1e-5, budget=500_000)
    region = ncp.Box([-math.pi, -5 * math.pi], [math.pi, 5 * math.pi])
    # In the max norm, angles part no faster than speeds differ, and speeds no faster than 0.981 times the angles do.
    policy = ncp.synthesize(plant, region, rate=0.05, horizon=1.5, epsilon=0.01, lipschitz=1.0, require_full=True)
    claim = policy.certificate
    print(f"{len(policy)} cells cover {claim.coverage:.0%} of the region, after {plant.calls} simulated trajectories.")
    print(f"Rate {claim.rate}, gain {claim.gain:.3g} and offset {claim.offset:.3g}, assuming:")
    print(*(f"- {assumption}" for assumption in claim.assumptions), sep="\n")
    ncp.verify(policy, plant).require()
    if path is not None:
        policy.save(path)
    return policy


if __name__ == "__main__":
    main(*sys.argv[1:2])
