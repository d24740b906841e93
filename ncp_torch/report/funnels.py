"""The funnels of a few cells of a feedback policy: proved bands for each state, with simulated loops inside."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ncp_torch.arrays import Floats, Ints, as_floats
from ncp_torch.certify.funnel.certifier import FunnelCertifier
from ncp_torch.certify.specification import Specification
from ncp_torch.policy.constraints import UNCONSTRAINED
from ncp_torch.policy.policy import Policy
from ncp_torch.report.settling import cell_times
from ncp_torch.report.style import INK, drawing, literal, panels
from ncp_torch.systems.system import System

FIGURE = "funnels.png"
_COLOURS = ("tab:blue", "tab:orange", "tab:green")
_LOOPS, _SUBSTEPS = 12, 4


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
    for knot in range(steps.max()):
        inputs = lookup.inputs(cells[row], np.minimum(knot, steps[row] - 1), np.nan_to_num(path[-1]))
        path.append(system.paths(path[-1], inputs[:, None], policy.dt, _SUBSTEPS)[:, -1])
    loops = np.stack(path)
    return [
        Band(int(cell), lower[index, :end], upper[index, :end], loops[:end, row == index])
        for index, (cell, end) in enumerate(zip(cells, steps + 1, strict=True))
    ]


def funnels_figure(policy: Policy, system: System) -> Figure:
    data, shown = policy.data, bands(policy, system, shown_cells(policy))
    dim = len(data.x_star)
    with drawing():
        figure, axes = panels(dim, min(dim, 2 if dim == 4 else 3), (4.4, 2.9) if dim > 1 else (7.6, 3.6))
        handles: list[Patch | Line2D] = []
        for band, colour in zip(shown, _COLOURS, strict=False):
            times = policy.dt * np.arange(len(band.lower))
            # Whole periods are taken off, so that every funnel ends at the same image of the equilibrium.
            turns = data.chart.turns((band.lower[-1] + band.upper[-1]) / 2 - data.x_star)
            lower, upper, loops = band.lower - turns, band.upper - turns, band.loops - turns
            for axis, ax in enumerate(axes):
                ax.fill_between(times, lower[:, axis], upper[:, axis], color=colour, alpha=0.25)
                ax.plot(times, loops[:, :, axis], color=colour, linewidth=0.5)
            slowest = "" if handles or len(shown) == 1 else ", the slowest"
            handles.append(Patch(color=colour, alpha=0.4, label=f"cell {band.cell}{slowest}"))
        for ax, name, rest in zip(axes, data.state_names, data.x_star, strict=True):
            ax.axhline(rest, color=INK, linewidth=0.8, linestyle=":")
            ax.set(xlabel="time", ylabel=literal(name), xmargin=0)
            ax.grid(alpha=0.25)
        handles.append(Line2D([], [], color=INK, linewidth=0.5, label="simulated from its corners"))
        figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
        figure.suptitle(f"{literal(data.name)}: proved funnels, from a cell to its landing")
    return figure
