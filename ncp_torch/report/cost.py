"""What a policy's closed loops cost, by simulation. Nothing here is proved."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from ncp_torch.arrays import Floats, as_floats
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.tree import BoxTree
from ncp_torch.policy.policy import Policy
from ncp_torch.policy.simulate import checked_knots
from ncp_torch.report.rollouts import Plant
from ncp_torch.report.settling import Goal
from ncp_torch.systems.traced import RunningCost

_LEAST_STARTS, _MOST_STARTS, _CANDIDATES = 30, 1000, 20_000
# A large model, such as a network, gets fewer starts.
_MOST_OPERATIONS = 2 * 10**10
_LEAST_KNOTS, _MOST_KNOTS = 50, 10_000


def cost_record(policy: Policy, plant: Plant, cost: RunningCost, duration: float | None = None) -> dict[str, Any]:
    """The fields of report.json. The cost is integrated over time or, for a map, summed over its steps."""
    knots = checked_knots(duration, policy.dt, "simulate.duration") if duration else _default_knots(policy)
    count = int(np.clip(_MOST_OPERATIONS // (knots * plant.operations + 1), _LEAST_STARTS, _MOST_STARTS))
    chart, starts = policy.data.chart, certified_starts(policy, count)
    # The trapezoidal rule within each knot, where the input is constant.
    weights = np.r_[0.5, np.ones(plant.substeps - 1), 0.5] * (policy.dt / plant.substeps)
    weights = np.ones(1) if plant.system.discrete else weights
    total, states = 0.0, starts
    for path, inputs, _ in itertools.islice(plant.closed_loops(policy, starts), knots):
        points = np.concatenate([states[None], path.transpose(1, 0, 2)])[: len(weights)]
        values = cost(chart.principal(points.reshape(-1, chart.dim)), np.tile(inputs, (len(weights), 1)))
        total, states = total + weights @ values.reshape(len(weights), -1).mean(-1), path[:, -1]
    return {"mean_cost": float(total), "cost_duration": float(f"{knots * policy.dt:.12g}"), "cost_starts": len(starts)}


def cost_line(record: dict[str, Any]) -> str:
    return (
        f"Simulated, not proved: the mean cost is {record['mean_cost']:.4g} up to t = {record['cost_duration']:g}, "
        f"over {record['cost_starts']:,} certified starts."
    )


def certified_starts(policy: Policy, count: int) -> Floats:
    """Seeded and uniform on the certified part of the region. Where that is a sliver of it, drawn from the cells."""
    data, rng = policy.data, np.random.default_rng(0)
    cells = Boxes.inside(as_floats(policy.centers, "centers"), as_floats(policy.radii, "radii"))
    found = []
    for boxes in (data.region_boxes, cells):
        sizes = (boxes.radii / boxes.radii.max(0)).prod(-1)
        drawn = boxes[rng.choice(len(boxes), _CANDIDATES, p=sizes / sizes.sum())]
        points = data.chart.principal(rng.uniform(drawn.lower, drawn.upper))
        inside = BoxTree(data.region_boxes).touched(Boxes(points, points))
        found.append(points[inside & policy.covers(points).cpu().numpy()])
        if len(found[0]) >= count // 10:
            return found[0][:count]
    return points[:count] if len(points := np.concatenate(found)) else data.x_star[None]


def _default_knots(policy: Policy) -> int:
    """To the proved settling time, rounded up to 1, 2 or 5 times a power of ten, so that like runs share it."""
    time = policy.settling_time(Goal.of(policy).tolerance)
    time = min(max(time, _LEAST_KNOTS * policy.dt), _MOST_KNOTS * policy.dt)
    decade = 10.0 ** math.floor(math.log10(time))
    duration = next(digit * decade for digit in (1, 2, 5, 10, 20) if digit * decade >= time)
    return min(checked_knots(duration, policy.dt), _MOST_KNOTS)
