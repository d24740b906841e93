"""Seeded random problems with constraints, targets, maps and uncertain parameters, for task_falsification.py."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from random_systems import random_plant

import ncp_torch as ncp

LAWS = {"open loop": {}, "gains": {"gains": True}, "feedback": {"feedback": True, "iterations": 1, "restarts": 0}}
_FAMILIES = ("polynomial", "trigonometric", "trigonometric", "kinked", "badly scaled")
# One seed in so many is a car, which needs feedback and takes longest.
_CAR_EVERY = 18


@dataclass
class Task:
    """`f(x, u, p)` is the velocity in NumPy; a map is x + dt f. `g(xp, x)` is the constraint, in NumPy or torch.

    `hardest` lists parameters worth a search of their own, and `traits` what the task puts to the test.
    """

    law: str
    f: object
    system: ncp.System
    region: object
    options: dict
    unit: np.ndarray
    g: object = None
    hardest: tuple = ((),)
    traits: list = field(default_factory=list)

    @property
    def constraint(self):
        return self.g and (lambda x: self.g(torch, x))


def random_task(seed):
    rng = np.random.default_rng([seed, 2])
    if seed % _CAR_EVERY == _CAR_EVERY - 1:
        return _car(rng, seed)
    law, dim = list(LAWS)[seed % len(LAWS)], int(rng.choice([1, 2], p=[0.25, 0.75]))
    plant = random_plant(rng, seed, str(rng.choice(_FAMILIES)), dim)
    unit, second, angle, x_star = plant.unit, plant.second, plant.angle, plant.system.x_star
    dt = second * (rng.uniform(0.04, 0.1) if law == "feedback" else 1 / rng.choice([6, 8]))
    discrete = rng.random() < 0.35
    task = _varied(rng, law, plant, dt if discrete else None, uncertain=rng.random() < 0.4)

    reach = rng.uniform(0.7, 1.2, (2, dim)) * (1.8 if law == "feedback" else 1)
    if angle is not None:
        reach[:, angle] = math.pi
    task.region = ncp.Box(x_star - unit * reach[0], x_star + unit * reach[1])
    task.options = LAWS[law] | {"dt": dt, "seed": seed}
    if law != "feedback":
        norm = ncp.Norm((2, "max")[rng.integers(2)], np.diag(1 / unit))
        task.options |= {"rate": 0.03 / second, "horizon": second, "epsilon": 0.04 * unit, "norm": norm}
    if rng.random() < 0.4:
        task.options["disturbance"] = rng.uniform(0.003, 0.02) * unit / second * (dt if discrete else 1)
        task.traits.append("disturbance")
    if rng.random() < 0.4:
        task.options["measurement_error"] = rng.uniform(0.001, 0.004) * unit
        task.traits.append("measurement error")
    if rng.random() < 0.35:
        task.options["target"] = _box(plant, *rng.uniform(0.4, 0.9, (2, dim)) * [[-1], [1]])
        task.traits.append("target")
    kinds = [_keep_in, _thin_wall, _beside_the_core, _disc, _partial_function]
    kinds = kinds if angle is None else [_across_the_seam, _wrapped_function, _arc, _thin_wall]
    for kind in rng.choice(kinds, rng.choice(3, p=[0.15, 0.55, 0.3]), replace=False):
        kind(rng, plant, task)
    return task


def _varied(rng, law, plant, dt, uncertain):
    """Parameter 0 scales the inputs and may move the equilibrium. Parameter 1 destabilises most at an inner value."""
    base, dim, peak, bias = plant.system, len(plant.unit), rng.uniform(-0.7, 0.7), rng.choice([0, 0.01])
    wrapping = int(rng.integers(3)) if dt and plant.angle is not None else 0

    def velocity(xp, x, u, p=None):
        f, lift = (base.f, torch.tensor) if xp is torch else (plant.f, np.asarray)
        if not uncertain:
            return f(x, u)
        z = (x - lift(base.x_star)) / lift(plant.unit)
        z = xp.stack([xp.sin(z[..., i]) if i == plant.angle else z[..., i] for i in range(dim)], -1)
        push = 0.25 * xp.cos(2.5 * (p[..., 1:] - peak)) * z + float(bias) * p[..., :1]
        scaled = lift(base.u_star) + (u - lift(base.u_star)) * (1 + 0.1 * p[..., :1])
        return f(x, scaled) + push * lift(plant.unit / plant.second)

    def code(x, u, *p):
        if dt is None:
            return velocity(torch, x, u, *p)
        after = list((x + dt * velocity(torch, x, u, *p)).unbind(-1))
        if wrapping:
            after[plant.angle] = _wrapped(after[plant.angle], float(plant.unit[plant.angle]), wrapping)
        return torch.stack(after, -1)

    kind = {"dt": dt, "parameters": ncp.Box([-1, -1], [1, 1]) if uncertain else None}
    system = ncp.System(code, dim, base.inputs, (base.x_star, base.u_star), base.periods, name=base.name, **kind)
    traits = ["map"] * bool(dt) + ["map that wraps"] * bool(wrapping) + ["parameters"] * uncertain
    hardest = ((-1, peak), (1, -np.sign(peak))) if uncertain else ((),)
    return Task(law, lambda x, u, p: velocity(np, x, u, p), system, None, {}, plant.unit, None, hardest, traits)


def _wrapped(angle, unit, way):
    if way == 1:
        return (angle + math.pi * unit) % (2 * math.pi * unit) - math.pi * unit
    return torch.atan2(torch.sin(angle / unit), torch.cos(angle / unit)) * unit


def _box(plant, low, high):
    return ncp.Box(*(plant.system.x_star + plant.unit * np.asarray(end) for end in (low, high)))


def _slab(plant, axis, low, high, others=(-math.inf, math.inf)):
    own = np.arange(len(plant.unit)) == axis
    return _box(plant, np.where(own, low, others[0]), np.where(own, high, others[1]))


def _avoid(task, box, trait):
    task.options["avoid"] = [*task.options.get("avoid", []), box]
    task.traits.append(trait)


def _function(plant, task, g, trait):
    """`g(xp, z)` takes a list of states in the plant's units. It joins the task's other values."""
    earlier, frame = task.g, list(enumerate(zip(plant.system.x_star.tolist(), plant.unit.tolist(), strict=True)))

    def values(xp, x):
        value = g(xp, [(x[..., i] - origin) / size for i, (origin, size) in frame])[..., None]
        return xp.concatenate([earlier(xp, x), value], -1) if earlier else value

    task.g = values
    task.traits.append(trait)


def _keep_in(rng, plant, task):
    """About the region's own size, so that paths which overshoot graze it."""
    ends = rng.uniform(0.7, 1.4, (2, len(plant.unit)))
    ends.flat[rng.integers(ends.size)] = math.inf
    task.options["keep_in"] = _box(plant, -ends[0], ends[1])
    task.traits.append("keep_in")


def _thin_wall(rng, plant, task):
    place, start = rng.choice([-1, 1]) * rng.uniform(0.4, 0.7), rng.uniform(-0.6, 0.2)
    axis, thickness = rng.integers(len(plant.unit)), rng.choice([0, 0, 1e-9])
    _avoid(task, _slab(plant, axis, place, place + thickness, (start, start + 0.4)), "thin wall")


def _beside_the_core(rng, plant, task):
    _avoid(task, _slab(plant, rng.integers(len(plant.unit)), rng.uniform(0.15, 0.3), 0.35, (-0.2, 0.2)), "near wall")


def _across_the_seam(rng, plant, task):
    low = math.pi * rng.choice([-3, -1, 1]) - rng.uniform(0, 0.4)
    _avoid(task, _slab(plant, plant.angle, low, low + 0.4, (rng.uniform(-0.5, 0.5), math.inf)), "wall on a seam")


def _arc(rng, plant, task):
    ends = [(-math.inf, 2.5), (-2.5, math.inf), (-2, 3.8)][rng.integers(3)]
    task.options["keep_in"] = _slab(plant, plant.angle, *ends)
    task.traits.append("keep_in")


def _disc(rng, plant, task):
    middle = rng.normal(size=len(plant.unit))
    middle, radius = (0.7 * middle / np.linalg.norm(middle)).tolist(), rng.uniform(0.05, 0.25)
    _function(plant, task, lambda xp, z: radius**2 - sum((a - b) ** 2 for a, b in zip(z, middle, strict=True)), "disc")


def _partial_function(rng, plant, task):
    edge = rng.uniform(0.5, 0.9)
    _function(plant, task, lambda xp, z: xp.sqrt(z[0] + edge) - 1.3, "partial function")


def _wrapped_function(rng, plant, task):
    """It jumps at the seam, from allowed to forbidden."""
    side, edge = float(rng.choice([-1, 1])), rng.uniform(2.4, 2.9)
    _function(plant, task, lambda xp, z: side * z[plant.angle] - edge, "function of an angle")


def _car(rng, seed):
    """A unicycle that has to reach a bay past a wall with no thickness. Its core is parked."""
    turning = rng.uniform(1.5, 3)

    def velocity(xp, x, u):
        return xp.stack([u[..., 0] * xp.cos(x[..., 2]), u[..., 0] * xp.sin(x[..., 2]), turning * u[..., 1]], -1)

    system = ncp.System(lambda x, u: velocity(torch, x, u), 3, ncp.Box([-1, -1], [1, 1]), periods={2: 2 * math.pi})
    bay, place = rng.uniform(0.5, 0.7), rng.uniform(0.9, 1)
    options = LAWS["feedback"] | {
        "target": ncp.Box([-bay, -bay, -math.inf], [bay, bay, math.inf]),
        "avoid": [ncp.Box([place, 0.3, -math.inf], [place, 2, math.inf])],
        "max_cells": 600,
        "seed": seed,
    }
    traits = ["parked core", "target", "thin wall"]
    if rng.random() < 0.5:
        options["disturbance"] = 0.005
        traits.append("disturbance")
    region = ncp.Box([-0.6, -0.6, -math.pi], [1.2, 0.6, math.pi])
    return Task("feedback", lambda x, u, p: velocity(np, x, u), system, region, options, np.ones(3), traits=traits)
