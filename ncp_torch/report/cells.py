"""Maps of a policy's cells, coloured by rate or by settling time, with what is uncertified in red."""

from __future__ import annotations

import itertools
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from ncp_torch.arrays import Floats, as_floats
from ncp_torch.certify.invariance.covered_set import CoveredSet
from ncp_torch.certify.specification import Specification
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.policy import Policy
from ncp_torch.report.scenery import Scenery
from ncp_torch.report.settling import Goal, cell_times
from ncp_torch.report.slices import (
    add_rectangles,
    anchor,
    draw_core,
    draw_region,
    holds_equilibrium,
    in_slice,
    rectangles,
    view_of,
)
from ncp_torch.report.style import CHAINED, INK, UNCERTIFIED, Sheet, drawing, literal
from ncp_torch.systems.traced import ConstraintFunction

_MOST_SLICES, _MOST_MARKS = 15, 400
# The close-up reaches this many core half-widths from the equilibrium.
_CLOSE_UP = 12


class _TimeScale(ScalarMappable):
    """As with rates, the faster cells are the brighter."""

    def __init__(self, times: Floats, goal: Goal) -> None:
        middle = (times.min() + times.max()) / 2
        half = max(times.max() - middle, 0.1 * middle) or 1.0
        super().__init__(Normalize(middle - half, middle + half), "viridis_r")
        self.label = f"proved time to settle {goal.where}"


def _shades(policy: Policy) -> Floats:
    """What each cell is coloured by."""
    return cell_times(policy) if policy.law.reads_every_knot else as_floats(policy.rates, "rates")


def rate_scale(*policies: Policy) -> ScalarMappable:
    """Colours for the rates of these policies or, with feedback, for their settling times.

    Chained cells, which are below the policy's rate, stand apart.
    """
    if policies[0].law.reads_every_knot:
        return _TimeScale(np.concatenate([*map(cell_times, policies)]), Goal.of(policies[0]))
    least = min(policy.certificate.rate for policy in policies)
    most = max(float(policy.rates.max()) for policy in policies)
    colours = matplotlib.colormaps["viridis"].with_extremes(under=CHAINED, bad=CHAINED)
    return ScalarMappable(LogNorm(least * (1 - 1e-9), max(most, 1.5 * least)), colours)


def add_rate_bar(figure: Figure, scale: ScalarMappable, axes: Axes | list[Axes], bar_axes: Axes | None = None) -> None:
    """In `bar_axes`, or else in room that is taken from `axes`."""
    place: dict[str, Any] = {"cax": bar_axes} if bar_axes else {"ax": axes, "aspect": 30}
    if isinstance(scale, _TimeScale):
        figure.colorbar(scale, label=scale.label, **place)
        return
    least, most = scale.get_clim()
    spread = LogLocator(subs=(1, 2, 5) if most < 1e3 * least else (1,))
    ticks = spread if most > 8 * least else MaxNLocator(6)
    bar = figure.colorbar(scale, label="certified rate of the cell", ticks=ticks, format="%g", **place)
    bar.ax.yaxis.set_minor_locator(NullLocator())


def uncertified(policy: Policy) -> Boxes:
    """The parts of the region that the guarantee leaves out."""
    if policy.certificate.coverage == 1:
        return policy.data.core[:0]
    cells = Boxes.inside(as_floats(policy.centers, "centers"), as_floats(policy.radii, "radii"))
    return CoveredSet.under(Specification.of(policy.data, policy.certificate), cells).uncertified()


@drawing()
def cells_figure(policy: Policy, constraint: ConstraintFunction | None = None) -> Figure:
    """One or two states: the region and a close-up. More: a slice for each pair."""
    data, scale, gaps, shades = policy.data, rate_scale(policy), uncertified(policy), _shades(policy)
    dim, central = len(data.x_star), holds_equilibrium(data)
    scenery = Scenery(data, constraint)
    if dim <= 2:
        sheet = Sheet(2, 2, (5.2, 4.4))
        hull = data.region_boxes.hull()
        if not central:
            views = {"The region and the core": None, "The region": hull}
        else:
            reach = np.minimum(_CLOSE_UP * data.epsilon, hull.radii / 3)
            # A core with feedback is large, and is shown whole.
            reach = reach if data.regulator is None else 1.5 * data.epsilon[None]
            views = {"The region": None, "Near the equilibrium": Boxes.around(data.x_star[None], reach).clip(hull)}
        for ax, (title, view) in zip(sheet.axes, views.items(), strict=True):
            draw_cells(ax, policy, scale=scale, gaps=gaps, view=view, shades=shades, scenery=scenery)
            ax.set_title(title, fontsize="medium", y=1.0)
    else:
        telling = tuple(scenery.axes)
        pairs = sorted(itertools.combinations(range(dim), 2), key=lambda pair: (pair != telling, pair[1] - pair[0]))
        pairs = [pairs[0], *sorted(pairs[1:_MOST_SLICES])]
        sheet = Sheet(len(pairs), 3 if dim < 5 else 5, (4.2, 3.8) if dim < 5 else (3.3, 2.9))
        for ax, pair in zip(sheet.axes, pairs, strict=True):
            draw_cells(ax, policy, pair, scale, gaps, shades=shades, scenery=scenery)
    sliced = f", in slices through the {'equilibrium' if central else 'middle of the region'}" if dim > 2 else ""
    add_rate_bar(sheet.figure, scale, sheet.axes, sheet.add_bar())
    title = f"{literal(data.name)}: {len(policy):,} cell{'s' * (len(policy) > 1)}{sliced}"
    return sheet.finished(title, _legend(policy, gaps, scenery) + scenery.legend())


def draw_cells(
    ax: Axes,
    policy: Policy,
    axes: tuple[int, int] = (0, 1),
    scale: ScalarMappable | None = None,
    gaps: Boxes | None = None,
    view: Boxes | None = None,
    shades: Floats | None = None,
    scenery: Scenery | None = None,
) -> ScalarMappable:
    """The slice along two states, or bars of the cells' rates or settling times if there is only one."""
    data, scale = policy.data, scale or rate_scale(policy)
    gaps = uncertified(policy) if gaps is None else gaps
    scenery = scenery or Scenery(data)
    shown = list(axes[: len(data.x_star)])
    whole = Boxes.around(as_floats(policy.centers, "centers"), as_floats(policy.radii, "radii"))
    cells, rows = data.chart.fold_solid(whole, outward=False)
    visible = in_slice(cells, data, shown) & (True if view is None else cells.meets(view))
    # Where cells overlap, the faster one goes on top.
    shades, timed = (_shades(policy) if shades is None else shades)[rows][visible], policy.law.reads_every_knot
    order = (-shades if timed else shades).argsort()
    cells, shades = cells[visible][order], shades[order]
    view = scenery.widened(scenery.with_ways_round(view_of(data, cells, shown))) if view is None else view
    outlines = rectangles(cells, shown)
    ax.set(xlim=(view.lower[0, shown[0]], view.upper[0, shown[0]]), xlabel=literal(data.state_names[shown[0]]))
    if len(shown) == 1:
        outlines[:, :, 1] *= shades[:, None]
        label = "settling time" if timed else "certified rate"
        ax.set(ylim=(1.05 * shades.min(initial=0), 1.05 * scale.get_clim()[1]), ylabel=label)
    else:
        ax.set(ylim=(view.lower[0, shown[1]], view.upper[0, shown[1]]), ylabel=literal(data.state_names[shown[1]]))
    # Borders thin out with the cell, or small cells would be all border.
    sizes = (cells.radii / view.radii)[:, shown].min(-1)
    widths = np.where(sizes > 0.008, np.minimum(20 * sizes, 0.5), 0)
    colours = scale.to_rgba(shades) if len(shades) else "none"
    add_rectangles(ax, outlines, facecolors=colours, edgecolors="white", linewidths=widths, antialiaseds=widths > 0)
    cut = in_slice(gaps, data, shown)
    across = {"transform": ax.get_xaxis_transform()} if len(shown) == 1 else {}
    add_rectangles(ax, rectangles(gaps[cut], shown), color=UNCERTIFIED, linewidths=0.8, **across)
    draw_core(ax, data, shown)
    if len(shown) == 2:
        draw_region(ax, data, shown, view)
    # Under constraints, gaps along their edges are usual, and their marks would bury the slice.
    if not data.constraints and len(hidden := gaps[~cut]):
        marks = hidden.centers[:: -(-len(hidden) // _MOST_MARKS), shown]
        ax.plot(*marks.T, "x", color=UNCERTIFIED, markersize=3, markeredgewidth=0.7, zorder=3)
    scenery.draw_slice(ax, shown, anchor(data))
    return scale


def _legend(policy: Policy, gaps: Boxes, scenery: Scenery) -> list[Artist]:
    handles: list[Artist] = [Patch(facecolor="white", edgecolor=INK, label="core")]
    if not holds_equilibrium(policy.data) and len(policy.data.x_star) > 2:
        handles = [Line2D([], [], color=INK, linewidth=0.8, linestyle="--", label="shadow of the core")]
    if policy.data.level is not None:
        handles.append(Line2D([], [], color=INK, linewidth=1, label="edge of the ball: nothing beyond is claimed"))
    if not policy.law.reads_every_knot and (policy.rates < policy.certificate.rate).any():
        handles.append(Patch(color=CHAINED, label="meets the rate through a chain"))
    if len(gaps):
        label = "not certified, or forbidden by the constraint" if scenery.hides_function else "not certified"
        handles.append(Patch(color=UNCERTIFIED, label=label))
    if len(gaps) and len(policy.data.x_star) > 2 and not policy.data.constraints:
        handles.append(
            Line2D([], [], color=UNCERTIFIED, marker="x", linestyle="", label="not certified, off the slice")
        )
    return handles
