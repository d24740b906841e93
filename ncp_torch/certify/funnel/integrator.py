"""The validated integrator of a loop with feedback at every knot, over many lanes at once."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import ROUNDING, TINY, Floats, Ints, Mask
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.certify.funnel.ellipsotope import Ellipsotope, Piece
from ncp_torch.certify.funnel.knot import Knot, nearest_image, with_input
from ncp_torch.certify.funnel.step_control import LONGEST_SHARE, StepControl, sub_step, whole_step
from ncp_torch.certify.intervals.interval import Interval
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.chart import Chart
from ncp_torch.geometry.region import Box
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.expr import Vector, maximum, minimum, where
from ncp_torch.symbolic.program import Program
from ncp_torch.systems.graph import Graph

_ATTEMPTS_PER_KNOT = 4096


@dataclass(frozen=True)
class Reached:
    """After one knot, for the `lanes` that are proved that far."""

    lanes: Ints
    swept: Boxes  # holds the states throughout the knot
    end: Boxes
    core_norm: Floats  # bounds |core weight (x - x*)|_2 at the end, less whole periods


class FunnelIntegrator:
    """The programs that start, step and measure the sets, over one table with a column per lane."""

    def __init__(
        self,
        graph: Graph,
        chart: Chart,
        inputs: Box,
        dt: float,
        disturbance: Floats,
        misreading: Floats,
        free_space: FreeSpace | None = None,
        pieces: Boxes | None = None,
    ) -> None:
        """`pieces` cover the parameters. Each start is followed once for each."""
        dim, width, count = len(graph.states), len(graph.inputs), len(graph.parameters)
        self.chart, self.disturbance, self.misreading = chart, disturbance, misreading
        self.pieces = Boxes(np.zeros((1, 0)), np.zeros((1, 0))) if pieces is None else pieces
        if self.pieces.lower.shape[1] != count or graph.step not in (None, dt):
            raise ValueError(f"Expected pieces of {count} parameters, and the step of a map as dt.")
        # The generators are those of the cell, of the parameters, and of the knot's inputs.
        kept, columns = dim + count, dim + count + width
        joint, self.piece = Ellipsotope.variables(dim + width, columns), Piece.variables(count)
        self.knot, self.weight = Knot.variables(dim, width), expr.matrix("weight", dim, dim)
        self.gauge = expr.matrix("gauge", dim, dim)
        self.left, self.share, retried, self.longest = map(expr.variable, ("left", "share", "retried", "longest"))
        lowest, highest, scatter = (expr.vector(name, dim) for name in ("lowest", "highest", "scatter"))
        names = [*joint.entries(), self.left, *lowest, *highest, *scatter, self.share, retried, self.longest]
        names += self.knot.entries() + expr.flat(self.weight + self.gauge) + self.piece.entries()
        self.row = {name: index for index, name in enumerate(names)}

        # The last knot's input generators join the ellipsoid, which frees their columns.
        self.states = states = joint.leading(dim, kept)
        spent = [[row[column] for row in joint.generators[:dim]] for column in range(kept, columns)]
        ended, center = joint.leading(dim, columns), joint.center[:dim]
        started, unwrapped = with_input(
            states.plus(spent, states.gauge(ended.extent, self.gauge, count > 0)),
            self.knot,
            inputs,
            chart.period,
            misreading,
        )
        unswept = [expr.lift(end) for end in (math.inf, -math.inf) for _ in range(dim)]
        self._begin = Program(names, [*started.entries(), where(unwrapped, 1, math.nan), *unswept])

        if graph.step is None:
            control = StepControl(self.left, self.share, retried, scatter, self.longest)
            attempt = sub_step(graph, joint, self.piece, control, dt, disturbance, self.gauge, free_space)
        else:
            attempt = whole_step(graph, joint, self.piece, disturbance, self.gauge, free_space)
        sides = [attempt.step.domain.forms[x].bounds for x in graph.states]
        swept = [minimum(old, side.low) for old, side in zip(lowest, sides, strict=True)]
        swept += [maximum(old, side.high) for old, side in zip(highest, sides, strict=True)]
        after = [*attempt.step.moved.entries(), self.left - attempt.share, *swept]
        taken = [where(attempt.accepted, new, old) for new, old in zip(after, names, strict=False)]
        taken[self.row[self.left]] = where(attempt.hopeful, taken[self.row[self.left]], math.nan)
        self._attempt = Program(names, taken + attempt.control)

        box = [Interval.around(c, r) for c, r in zip(ended.center, ended.extent, strict=True)]
        faces = [*lowest, *highest, *(side.low for side in box), *(side.high for side in box)]
        # The whole periods that are added to x* round by its size, even where the sum is small.
        slip = expr.matvec(expr.magnitudes(self.weight), list(ROUNDING * np.abs(chart.origin) * (chart.period > 0)))
        norm = ended.norm_bound(self.weight, nearest_image(center, chart)) + expr.add_up(slip)
        self._readout = Program(names, [*faces, norm])

    def over(self, pieces: Boxes) -> FunnelIntegrator:
        """The same programs, for other pieces of the parameters."""
        other = copy.copy(self)
        other.pieces = pieces
        return other

    def _rows(self, names: Vector) -> list[int]:
        return [self.row[name] for name in names]

    def run(
        self,
        centers: Floats,
        radii: Floats,
        shapes: Floats,
        knots: Callable[[int], Floats],
        steps: Ints,
        weights: Floats,
        stopped: Mask | None = None,
        longest: float = LONGEST_SHARE,
        gauge: Floats | None = None,
    ) -> Iterator[Reached]:
        """From boxes plus ellipsoids of `shapes` (n, d, d), under `knots(k)`: rows of `Knot.entries`.

        The caller may mark lanes in `stopped` between knots. A lane's results do not depend on the others. Sub-steps
        take at most the share `longest` of a knot, a power of 2. Errors are summed by `gauge`, or else by `weights`.
        """
        (count, dim), states, each = centers.shape, self.states, len(self.pieces)
        table = np.zeros((len(self.row), count, each))
        table[self._rows(states.center)] = centers.T[..., None]
        table[self._rows([row[i] for i, row in enumerate(states.generators)])] = radii.T[..., None]
        shapes = (shapes + TINY * TINY * np.eye(dim)).reshape(count, dim * dim)
        table[self._rows(expr.flat(states.shape))] = shapes.T[..., None]
        table[self._rows(expr.flat(self.weight))] = weights.reshape(-1, dim * dim).T[..., None]
        table[self._rows(expr.flat(self.gauge))] = (
            (weights if gauge is None else gauge).reshape(-1, dim * dim).T[..., None]
        )
        table[self._rows(self.piece.entries())] = np.hstack([self.pieces.centers, self.pieces.radii]).T[:, None]
        table[self._rows([self.share, self.longest])] = longest
        alive, law, results = np.arange(count), self._rows(self.knot.entries()), np.empty((4 * dim + 1, count, each))
        # The programs see a column for each start and piece.
        columns, flat_results = table.reshape(len(table), -1), results.reshape(len(results), -1)
        left, places = columns[self.row[self.left]], np.arange(count * each).reshape(count, each)
        for knot in range(steps.max(initial=0)):
            alive = alive[steps[alive] > knot]
            alive = alive if stopped is None else alive[~stopped[alive]]
            if not len(alive):
                return
            table[law] = knots(knot).T[..., None]
            self._begin.run(columns, columns, lanes := places[alive].ravel())
            for _ in range(_ATTEMPTS_PER_KNOT):
                if not len(lanes := lanes[left[lanes] > 0]):
                    break
                self._attempt.run(columns, columns, lanes)
            alive = alive[(left[places[alive]] == 0).all(-1)]
            self._readout.run(columns, flat_results, places[alive].ravel())
            alive = alive[np.isfinite(results[:, alive]).all((0, 2))]
            least, most = results[:, alive].min(-1).T, results[:, alive].max(-1).T
            (lowest, _, lower, _), (_, highest, _, upper) = (
                np.split(part[:, :-1], 4, axis=1) for part in (least, most)
            )
            yield Reached(alive, Boxes(lowest, highest), Boxes(lower, upper), most[:, -1])
