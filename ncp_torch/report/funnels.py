"""The funnels of a few cells of a feedback policy: proved bands for each state, with simulated loops inside."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ncp_torch.arrays import Floats, Ints, as_floats
from ncp_torch.certify.funnel.certifier import FunnelCertifier
from ncp_torch.certify.specification import Specification
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.constraints import UNCONSTRAINED
from ncp_torch.policy.policy import Policy
from ncp_torch.report.loops import line_style, mark_equilibrium
from ncp_torch.report.rollouts import Plant
from ncp_torch.report.scenery import Scenery
from ncp_torch.report.settling import cell_times
from ncp_torch.report.slices import add_rectangles, rectangles
from ncp_torch.report.style import INK, Sheet, drawing, literal
from ncp_torch.systems.system import System
from ncp_torch.systems.traced import ConstraintFunction

FIGURE = "funnels.png"
_COLOURS = ("tab:blue", "tab:purple", "tab:green")
_LOOPS = 12


@dataclass(frozen=True)
class Band:
    """A cell under its own signal of k knots, at the start and after each knot. Periodic states are not wrapped."""

    cell: int
    lower: Floats  # (k + 1, d), proved
    upper: Floats
    loops: Floats  # (k + 1, n, d), simulated from some of its corners


def shown_cells(policy: Policy) -> Ints:
    """The slowest cell, and then each as far as can be from those before it."""
    data, centers = policy.data, as_floats(policy.centers, "centers")
    chosen, distances = [int(cell_times(policy).argmax())], np.full(len(centers), np.inf)
    while len(chosen) < min(len(_COLOURS), len(centers)):
        offsets = data.chart.wrap(centers - centers[chosen[-1]]) / data.region_boxes.hull().radii
        distances = np.minimum(distances, np.linalg.norm(offsets, axis=-1))
        chosen.append(int(distances.argmax()))
    return np.array(chosen)


@np.errstate(all="ignore")
def bands(policy: Policy, system: System, cells: Ints) -> list[Band]:
    """The policy stores only distances from the equilibrium, so these cells are enclosed again."""
    table, steps = policy.table()[cells], policy.steps.cpu().numpy()[cells]
    # Constraints do not change an enclosure, and their function may not be at hand.
    free = replace(policy.data, constraints=UNCONSTRAINED)
    certifier = FunnelCertifier.of(system.graph(), Specification.of(free, policy.certificate))
    tubes, boxes = certifier.tubes(table, steps), table.boxes
    lower = np.concatenate([boxes.lower[:, None], tubes.lower], axis=1)
    upper = np.concatenate([boxes.upper[:, None], tubes.upper], axis=1)
    row = np.repeat(np.arange(len(cells)), _LOOPS)
    high = np.random.default_rng(0).random((len(row), system.state_dim)) < 0.5
    path, lookup = [np.where(high, boxes.upper[row], boxes.lower[row])], policy._lookup()
    plant, parameters = Plant(system, policy.dt), system.parameter_samples(len(row))
    for knot in range(steps.max()):
        inputs = lookup.inputs(cells[row], np.minimum(knot, steps[row] - 1), np.nan_to_num(path[-1]))
        path.append(plant.knot(path[-1], inputs, parameters)[:, -1])
    loops = np.stack(path)
    return [
        Band(int(cell), lower[index, :end], upper[index, :end], loops[:end, row == index])
        for index, (cell, end) in enumerate(zip(cells, steps + 1, strict=True))
    ]


@drawing()
def funnels_figure(policy: Policy, system: System, constraint: ConstraintFunction | None = None) -> Figure:
    """Each state against time. With constraints or a target, their plane comes first."""
    data, shown, scenery = policy.data, bands(policy, system, shown_cells(policy)), Scenery(policy.data, constraint)
    dim = len(data.x_star)
    count = dim + (dim > 1 and bool(data.constraints or data.target))
    sheet = Sheet(count, min(count, 2 if count == 4 else 3), (4.6, 3.1) if dim > 1 else (8.4, 3.8))
    planes, axes = sheet.axes[:-dim], sheet.axes[-dim:]
    handles: list[Artist] = []
    for band, colour in zip(shown, _COLOURS, strict=False):
        times = policy.dt * np.arange(len(band.lower))
        # Whole periods are taken off, so that every funnel ends at the same image of the equilibrium.
        turns = data.chart.turns((band.lower[-1] + band.upper[-1]) / 2 - data.x_star)
        lower, upper, loops = band.lower - turns, band.upper - turns, band.loops - turns
        for axis, ax in enumerate(axes):
            ax.fill_between(times, lower[:, axis], upper[:, axis], color=colour, alpha=0.25, zorder=1.5)
            ax.plot(times, loops[:, :, axis], color=colour, **line_style(data, 0.5))
        for ax in planes:
            corners = rectangles(Boxes(lower, upper), scenery.axes)
            add_rectangles(ax, corners, facecolors=to_rgba(colour, 0.08), edgecolors="none", zorder=1.5)
            ax.update_datalim(corners.reshape(-1, 2))
            ax.plot(*(loops[:, :, axis] for axis in scenery.axes), color=colour, **line_style(data, 0.5))
        slowest = "" if handles or len(shown) == 1 else ", the slowest"
        handles.append(Patch(color=colour, alpha=0.4, label=f"cell {band.cell}{slowest}"))
    for axis, (ax, name) in enumerate(zip(axes, data.state_names, strict=True)):
        ax.axhline(data.x_star[axis], color=INK, linewidth=0.8, linestyle=":")
        ax.set(xlabel="time", ylabel=literal(name), xmargin=0)
        ax.grid(alpha=0.25)
        scenery.draw_shadow(ax, [axis], "y")
    for ax in planes:
        mark_equilibrium(ax, data, scenery.axes)
        across, up = (literal(data.state_names[axis]) for axis in scenery.axes)
        ax.set(xlabel=across, ylabel=up)
        scenery.draw_shadow(ax, scenery.axes)
    handles.append(Line2D([], [], color=INK, linewidth=0.5, label="simulated from its corners"))
    title = f"{literal(data.name)}: proved funnels, from a cell to its landing"
    return sheet.finished(title, handles + scenery.legend())
