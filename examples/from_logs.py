"""Record a pendulum with SciPy, then certify a policy from the CSV files alone.

Run it as `python examples/from_logs.py [FOLDER]`. The default folder is outputs/from_logs.
"""

import csv
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import ncp_torch as ncp

DT, TORQUE_LIMIT = 0.05, 5.0
REQUEST = {
    "time": "t",
    "trajectory": "run",
    "states": ["theta", "omega"],
    "inputs": ["torque"],
    "equilibrium": ([0, 0], [0]),
    "lipschitz": 1.0,  # in the max norm: each row of the Jacobian sums to at most 1
    "region": ncp.Box([-1, -1], [1, 1]),
    "rate": 0.05,
    "horizon": 1.5,
    "epsilon": 0.05,
}


def step(states, torques):
    """The true pendulum, (n, 2) states, one sample later."""

    def field(_, flat):
        theta, omega = flat.reshape(2, -1)
        return np.concatenate([omega, np.sin(theta) + torques])

    return solve_ivp(field, (0, DT), states.T.ravel(), rtol=1e-10, atol=1e-12).y[:, -1].reshape(2, -1).T


def random_starts(count, rng, nearest=0.04):
    """Cells shrink towards the equilibrium, so starts are spread evenly in the logarithm of their distance."""
    directions = rng.uniform(-1, 1, (count, 2))
    distances = np.exp(rng.uniform(np.log(nearest), np.log(1.3), (count, 1)))
    return distances * directions / np.abs(directions).max(1, keepdims=True)


def record(starts, rng, steps=40):
    """States (n, steps + 1, 2) and torques (n, steps + 1) of a PD controller that explores at random."""
    states, torques = [starts], []
    stiffness, damping = rng.uniform(4, 9, len(starts)), rng.uniform(2.5, 4.5, len(starts))
    for _ in range(steps + 1):
        theta, omega = states[-1].T
        exploration = np.abs(states[-1]).max(1) * rng.normal(size=len(starts))
        torques.append(np.clip(-stiffness * theta - damping * omega + exploration, -TORQUE_LIMIT, TORQUE_LIMIT))
        states.append(step(states[-1], torques[-1]))
    return np.stack(states[:-1], axis=1), np.stack(torques, axis=1)


def write_csv(path, states, torques):
    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["run", "t", "theta", "omega", "torque"])
        for run, rows in enumerate(np.dstack([states, torques])):
            writer.writerows([run, round(index * DT, 9), *row] for index, row in enumerate(rows.tolist()))


def envelope_use(policy, starts, seconds=20):
    """The largest n(x(t)) over its certified bound, at sample times, in closed loops on the true pendulum."""
    claim, states, worst = policy.certificate, starts, 0.0
    signals, steps = (tensor.numpy() for tensor in policy(states))
    played, rows = np.zeros_like(steps), np.arange(len(starts))
    for tick in range(1, round(seconds / DT) + 1):
        states, played = step(states, signals[rows, played, 0]), played + 1
        bound = np.maximum(claim.gain * np.exp(-claim.rate * tick * DT) * policy.norm(starts).numpy(), claim.offset)
        worst = max(worst, (policy.norm(states).numpy() / bound).max())
        if (due := played == steps).any():
            signals[due], steps[due] = (tensor.numpy() for tensor in policy(states[due]))
            played[due] = 0
    return worst


def describe(title, policy):
    claim = policy.certificate
    print(
        f"{title}: {len(policy)} cells, coverage {claim.coverage:.4g}, gain {claim.gain:.3g}, offset {claim.offset:.3g}"
    )


def main(folder, runs=1200):
    rng = np.random.default_rng(0)
    states, torques = record(random_starts(runs, rng), rng)
    folder.mkdir(parents=True, exist_ok=True)
    for name, part in (("logs", slice(None)), ("first", slice(runs // 2)), ("second", slice(runs // 2, None))):
        write_csv(folder / f"{name}.csv", states[part], torques[part])

    policy = ncp.from_data(folder / "logs.csv", **REQUEST, require_full=True)
    describe("All logs", policy)
    print(ncp.verify_logs(policy, folder / "logs.csv"))
    use = envelope_use(policy, rng.uniform(-1, 1, (500, 2)))
    print(f"500 closed loops on the true pendulum reach at most {use:.0%} of the envelope.")

    with warnings.catch_warnings(record=True) as gaps:
        warnings.simplefilter("always", ncp.NcpWarning)
        half = ncp.from_data(folder / "first.csv", **REQUEST, starts_csv=folder / "next_starts.csv")
    describe("First half", half)
    print(*(gap.message for gap in gaps))
    half.save(folder / "half.safetensors")

    both = ncp.add_data(folder / "half.safetensors", folder / "second.csv", require_full=True)
    describe("Second half added", both)
    print(ncp.verify_logs(both, [folder / "first.csv", folder / "second.csv"]))
    return policy, half, both, use


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "outputs/from_logs"))
