"""Closed loops: choosing a few to show, and plotting their states, inputs and norms."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from ncp_torch.arrays import Floats, as_floats
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.constraints import Constraints
from ncp_torch.policy.policy import Policy
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.policy.simulate import Trajectories, simulate
from ncp_torch.report.rollouts import Plant
from ncp_torch.report.scenery import Scenery
from ncp_torch.report.settling import Goal
from ncp_torch.report.style import INK, UNCERTIFIED, Sheet, drawing, literal, save
from ncp_torch.report.tables import as_csv
from ncp_torch.systems.system import System
from ncp_torch.systems.traced import ConstraintFunction

FIGURES = ("trajectories.png", "norm.png")
_FIRST_KNOTS, _MOST_KNOTS = 50, 450
_MOST_FEEDBACK_KNOTS, _MOST_COMPILED_KNOTS = 3000, 25_000
_MOST_DRAWN, _CROWDED_KNOTS = 100, 500
# A loop has settled when it is mostly within this many times the size of the core.
_SETTLED = 3


def spread_starts(policy: Policy, count: int) -> Floats:
    """Certified starts, each as far as can be from the equilibrium and from those before it."""
    data = policy.data
    centers, radii = as_floats(policy.centers, "centers"), as_floats(policy.radii, "radii")
    rng = np.random.default_rng(0)
    rows = rng.integers(len(centers), size=4000 + 4 * count)
    points = data.chart.principal(centers[rows] + radii[rows] * rng.uniform(-1, 1, radii[rows].shape))
    region, spots = data.region_boxes, Boxes(points, points)
    inside = np.any([spots.within(region[[row]]) for row in range(len(region))], axis=0)
    points = np.concatenate([data.x_star[None], points[inside & policy.covers(points).cpu().numpy()]])
    chosen, distances, scale = [0], np.full(len(points), np.inf), region.hull().radii
    for _ in range(count):
        offsets = data.chart.wrap(points - points[chosen[-1]]) / scale
        distances = np.minimum(distances, np.linalg.norm(offsets, axis=-1))
        chosen.append(int(distances.argmax()))
    return points[chosen[1:]]


def until_settled(policy: Policy, system: System | Plant, starts: object, **keywords: Any) -> Trajectories:
    """Long enough to see the certified loops settle, as far as a few hundred knots allow.

    With feedback, that is a little beyond their proved settling time. The `keywords` are for `simulate`.
    """

    def run(knots: int) -> Trajectories:
        if isinstance(system, Plant):
            return system.simulate(policy, starts, knots * policy.dt)
        return simulate(policy, system, starts, knots * policy.dt, **keywords)

    if policy.law.reads_every_knot:
        most = _MOST_COMPILED_KNOTS if isinstance(system, Plant) and system.compiled else _MOST_FEEDBACK_KNOTS
        return run(math.ceil(np.clip(1.1 * _proved_settling(policy, starts) / policy.dt, _FIRST_KNOTS, most)))
    knots = max(_FIRST_KNOTS, 2 * policy.signals.shape[1])
    near = min(policy.certificate.offset, _SETTLED * float(policy.data.metric.box_length(policy.data.epsilon)))
    while True:
        loops = run(knots)
        norms = loops.norms[loops.certified]
        if knots >= _MOST_KNOTS or bool((norms[:, -norms.shape[1] // 6 :].median(-1).values <= near).all()):
            return loops
        knots = min(math.ceil(2.1 * knots), _MOST_KNOTS)


def _proved_settling(policy: Policy, starts: object) -> float:
    """The latest time to the goal of the certified starts, or else that of the region."""
    tolerance = Goal.of(policy).tolerance
    times = policy.settling_time(tolerance, starts)
    return float(times[times.isfinite()].max()) if times.isfinite().any() else policy.settling_time(tolerance)


def _mark_settling(axes: list[Axes], policy: Policy, loops: Trajectories) -> list[Line2D]:
    """A line in each of the axes, if the loops go on that long."""
    time = _proved_settling(policy, loops.states[:, 0])
    if not (loops.certified.any() and 0 < time <= loops.times[-1]):
        return []
    label = f"proved to be {Goal.of(policy).where} from here on"
    return [ax.axvline(time, color=INK, linewidth=1, linestyle="-.", label=label) for ax in axes]


def as_table(policy: Policy, loops: Trajectories) -> str:
    """CSV with a row per loop and time. A row's input is held until the next row; the last repeats the one before."""
    count, times = loops.norms.shape
    held = np.minimum(np.arange(times), times - 2)
    header = ["trajectory", "time", *policy.data.state_names, *policy.data.input_names, "norm", "envelope", "cell"]
    envelopes = torch.where(loops.certified[:, None], loops.envelopes, torch.nan)
    parts = [loops.times.expand(count, times), loops.states, loops.inputs[:, held], loops.norms, envelopes]
    if loops.parameters is not None:
        header[-1:-1] = [f"p{index}" for index in range(loops.parameters.shape[1])]
        parts.append(loops.parameters[:, None].expand(-1, times, -1))
    values = torch.cat([part.reshape(count * times, -1) for part in parts], 1).tolist()
    cells = loops.cells[:, held].flatten().tolist()
    return as_csv([header, *([row // times, *values[row], cells[row]] for row in range(count * times))])


def task_lines(policy: Policy, loops: Trajectories, constraint: ConstraintFunction | None = None) -> list[str]:
    """How many of the loops kept the constraints, and ended in the target, if there are any."""
    data, states, lines = policy.data, as_floats(loops.states, "states"), []
    known = replace(data.constraints, function=None)
    with np.errstate(all="ignore"):
        if known or constraint:
            broken = FreeSpace(known, data.chart, constraint).forbids(states.reshape(-1, states.shape[-1]))
            kept = int((~broken.reshape(states.shape[:2]).any(-1)).sum())
            which = "constraints" if constraint or not data.constraints.function else "boxes of the constraints"
            lines.append(f"{kept} of {len(states)} keep the {which} at every recorded time.")
        if data.target is not None:
            inside = int((~Constraints(data.target).forbids(states[:, -1], data.chart)).sum())
            lines.append(f"{inside} of {len(states)} end in the target.")
    return lines


def save_figures(
    policy: Policy, loops: Trajectories, folder: Path, constraint: ConstraintFunction | None = None
) -> None:
    save(trajectories_figure(policy, loops, constraint), folder / FIGURES[0])
    save(norm_figure(policy, loops), folder / FIGURES[1])


@drawing()
def trajectories_figure(policy: Policy, loops: Trajectories, constraint: ConstraintFunction | None = None) -> Figure:
    data, times = policy.data, as_floats(loops.times, "times")
    states, inputs = _wrapped(data, loops), as_floats(loops.inputs[:_MOST_DRAWN], "inputs")
    count = states.shape[2] + inputs.shape[2] + (states.shape[2] > 1)
    sheet, scenery = Sheet(count, 2 if count in (2, 4) else 3, (4.6, 3.1)), Scenery(data, constraint)
    axes = list(sheet.axes)
    if states.shape[2] > 1:
        draw_paths(axes.pop(0), policy, loops, scenery)
    for index, (ax, name) in enumerate(zip(axes, data.state_names + data.input_names, strict=True)):
        ax.set_prop_cycle(color=_colours(loops))
        if (column := index - states.shape[2]) < 0:
            ax.plot(times, states[:, :, index].T, **line_style(data))
            scenery.draw_shadow(ax, [index], "y")
        else:
            lines = ax.plot(times[:-1], inputs[:, :, column].T, linewidth=0.8, drawstyle="steps-post")
            if times[-1] > _CROWDED_KNOTS * policy.dt:
                # So many steps of every loop would be one blot.
                for line in lines[1:]:
                    line.set(alpha=0.12, zorder=1.9)
            for bound in (data.inputs.lower[column], data.inputs.upper[column]):
                ax.axhline(bound, color=INK, linewidth=0.8, linestyle=":")
        ax.set(xlabel="time", ylabel=literal(name), xlim=(0, times[-1]))
        ax.grid(alpha=0.25)
    marks = _mark_settling(axes[: states.shape[2]], policy, loops)
    title = f"{literal(data.name)}: simulated closed loops"
    return sheet.finished(title, [*marks[:1], *scenery.legend()])


@drawing()
def norm_figure(policy: Policy, loops: Trajectories) -> Figure:
    sheet = Sheet(1, 1, (7.2, 4.1))
    draw_norms(sheet.axes[0], policy, loops)
    return sheet.finished(f"{literal(policy.data.name)}: the norm under its certified envelope")


def draw_paths(ax: Axes, policy: Policy, loops: Trajectories, scenery: Scenery | None = None) -> None:
    """The loops in the plane of two states, each from its dot."""
    data, scenery = policy.data, scenery or Scenery(policy.data)
    for path, colour in zip(_wrapped(data, loops)[..., scenery.axes], _colours(loops), strict=True):
        ax.plot(*path.T, color=colour, **line_style(data))
        ax.plot(*path[0], "o", color=colour, markersize=4)
    mark_equilibrium(ax, data, scenery.axes)
    across, up = (literal(data.state_names[axis]) for axis in scenery.axes)
    ax.set(xlabel=across, ylabel=up)
    ax.grid(alpha=0.25)
    scenery.draw_shadow(ax, scenery.axes)


def mark_equilibrium(ax: Axes, data: ProblemData, shown: list[int]) -> None:
    """Smaller in a target, which it would hide."""
    ax.plot(*data.x_star[shown], "*", color=INK, markersize=9 if data.target is None else 4)


def line_style(data: ProblemData, width: float = 1.0) -> dict[str, Any]:
    """A map has a state only at its samples, so the line between them is a mere guide."""
    if data.discrete:
        return {"linewidth": 0.25 * width, "marker": ".", "markersize": 3.5 * width, "markeredgewidth": 0}
    return {"linewidth": width}


def draw_norms(ax: Axes, policy: Policy, loops: Trajectories) -> None:
    """The envelope that is drawn is that of the farthest certified start, which bounds the others too."""
    times, claim = as_floats(loops.times, "times"), policy.certificate
    norms = _drawable(as_floats(loops.norms[:_MOST_DRAWN], "norms"))
    ax.set_prop_cycle(color=_colours(loops))
    lines = ax.plot(times, norms.T, **line_style(policy.data))
    top = np.nanmax(norms, initial=claim.offset)
    if loops.certified.any():
        envelope = as_floats(loops.envelopes[loops.certified].amax(0), "envelopes")
        ax.plot(times, envelope, color=INK, linewidth=2, label="certified envelope of the farthest start")
        top = max(top, envelope[0])
    ax.axhline(claim.offset, color=INK, linewidth=1, linestyle="--", label=f"certified offset, {claim.offset:.3g}")
    for line, certified in zip(lines, loops.certified.tolist(), strict=False):
        if not certified:
            line.set_label("start not certified")
            break
    bottom = min(claim.offset, float(policy.data.metric.box_length(policy.data.epsilon))) / 5
    if policy.law.reads_every_knot:
        # The offset is often mere rounding, far below anything that the loops reach.
        bottom = max(bottom, norms[norms > 0].min(initial=top) / 5)
    _mark_settling([ax], policy, loops)
    ax.set(yscale="log", ylim=(bottom, top * (top / bottom) ** 0.22), xlim=(0, times[-1]))
    # Matplotlib's own labels for this scale would have it build its parser of formulas.
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(NullLocator())
    ax.set(xlabel="time", ylabel="distance n(x) from the equilibrium")
    ax.grid(alpha=0.25)
    ax.legend(loc="upper right", fontsize="small", framealpha=1)


def _colours(loops: Trajectories) -> list[object]:
    """Red is kept for starts that are not certified."""
    palette = [matplotlib.colormaps["tab10"](index) for index in (0, 1, 2, 4, 5, 6, 7, 8, 9)]
    certified = loops.certified[:_MOST_DRAWN].tolist()
    return [palette[row % len(palette)] if holds else UNCERTIFIED for row, holds in enumerate(certified)]


def _drawable(values: Floats) -> Floats:
    """A loop that has blown up ends there, before it overflows the axes."""
    return np.where(np.abs(values) < 1e30, values, np.nan)


def _wrapped(data: ProblemData, loops: Trajectories) -> Floats:
    """States in the window, with a break where one crosses the seam."""
    states = data.chart.principal(_drawable(as_floats(loops.states[:_MOST_DRAWN], "states")))
    jumps = (np.abs(np.diff(states, axis=1)) > data.chart.period / 2) & (data.chart.period > 0)
    states[:, 1:][jumps] = np.nan
    return states
