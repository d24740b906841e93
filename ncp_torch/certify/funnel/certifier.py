"""Funnels of cells and of the core's levels: where a signal with feedback keeps the state, and where it lands."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import ROUNDING, TINY, Floats, Ints
from ncp_torch.certify.enclosure.certifier import EnclosureCertifier
from ncp_torch.certify.funnel.integrator import FunnelIntegrator, Reached
from ncp_torch.certify.funnel.step_control import LONGEST_SHARE
from ncp_torch.certify.specification import Specification
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.chart import Chart
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.funnels import IN_CELLS, NOWHERE, STRETCHES, CoreLevels, Funnels, level_holding
from ncp_torch.policy.laws import FEEDBACK
from ncp_torch.policy.regulator import Regulator
from ncp_torch.systems.graph import Graph

# Stored claims are loosened by this share, so that they are proved again where libraries round differently.
SPARE = 2.0**-20
_NUMBERS_AT_ONCE, _LANES_AT_ONCE = 2**23, 2**17
_LEVELS = 64
# A set this many times wider than the region and the core is not coming back.
_HOPELESS = 1e3


@dataclass(frozen=True)
class Tubes:
    """Per lane and knot. Infinite from where a lane's proof ends."""

    distance: Floats  # (n, T, d): bounds |wrap(x - x*)| throughout the knot
    lower: Floats  # (n, T, d): a box about the states at its end
    upper: Floats
    core_norm: Floats  # (n, T): bounds the regulator's norm there

    @staticmethod
    def of(knots: Iterator[Reached], chart: Chart, count: int, length: int) -> Tubes:
        distance, lower, upper = np.full((3, count, length, chart.dim), np.inf)
        norms = np.full((count, length), np.inf)
        for knot, reached in enumerate(knots):
            place = reached.lanes, knot
            distance[place], norms[place] = _distance(chart, reached.swept), reached.core_norm
            lower[place], upper[place] = reached.end.lower, reached.end.upper
        return Tubes(distance, lower, upper, norms)

    def funnels(self, steps: Ints, level: Ints) -> Funnels:
        """What the first `steps` knots prove. The caller vouches for `level`."""
        count, length, dim = self.distance.shape
        lane, knot = np.nonzero(np.arange(length) < steps[:, None])
        reach = np.zeros((count, STRETCHES, dim))
        np.maximum.at(reach, (lane, knot * STRETCHES // steps[lane]), self.distance[lane, knot])
        last = np.arange(count), steps - 1
        proved = np.isfinite(reach).all((1, 2))
        return Funnels(steps, reach, np.where(proved, level, NOWHERE), self.lower[last], self.upper[last])


def _distance(chart: Chart, boxes: Boxes) -> Floats:
    """Removing any whole number of periods gives an upper bound."""
    nearest = chart.origin + chart.turns(boxes.centers - chart.origin)
    farthest = np.maximum(boxes.upper - nearest, nearest - boxes.lower)
    periodic = chart.period > 0
    farthest = farthest * (1 + ROUNDING) + ROUNDING * (np.abs(nearest) + np.abs(chart.origin)) * periodic
    return np.minimum(farthest, np.where(periodic, chart.period / 2 * (1 + ROUNDING), np.inf))


def loosened(funnels: Funnels) -> Funnels:
    """Claims to store, with `reach` rounded up to float32."""
    with np.errstate(over="ignore", invalid="ignore"):
        reach = np.nextafter((funnels.reach * (1 + SPARE)).astype(np.float32), np.float32(np.inf))
        landings = funnels.landings.grow(SPARE * (funnels.upper - funnels.lower))
    level = np.where(np.isfinite(reach).all((1, 2)), funnels.level, NOWHERE)
    return Funnels(funnels.steps, reach, level, landings.lower, landings.upper)


def ball_shapes(weight: Floats, levels: Floats) -> Floats:
    """Ellipsoids (n, d, d) that hold `|weight z|_2 <= level`.

    For any M with |I - weight M| <= e < 1, that ball lies in M times the ball of radius level / (1 - e).
    """
    dim, inverse = len(weight), np.linalg.inv(weight)
    residual = np.abs(np.eye(dim) - weight @ inverse) + ROUNDING * (np.abs(weight) @ np.abs(inverse) + 1)
    error = float(np.linalg.norm(residual))
    square = np.triu(inverse @ inverse.T)
    square = square + np.triu(square, 1).T + np.diag(2 * dim * ROUNDING * np.diag(square) + TINY * TINY)
    radii = levels / (1 - error) * (1 + ROUNDING) if error < 0.5 else np.full_like(levels, np.nan)
    return radii[:, None, None] ** 2 * square


def ball_tubes(
    integrator: FunnelIntegrator, u_star: Floats, regulators: list[Regulator], levels: Floats, steps: Ints
) -> Tubes:
    """From each regulator's row of `levels`, under its own law for its own `steps`. Lanes run row by row."""
    x_star, (count, each) = integrator.chart.origin, levels.shape
    shapes = np.concatenate([ball_shapes(r.weight, row) for r, row in zip(regulators, levels, strict=True)])
    laws = np.repeat([np.r_[u_star, x_star, r.gains.ravel()] for r in regulators], each, axis=0)
    weights, centers = np.repeat([r.weight for r in regulators], each, axis=0), np.tile(x_star, (count * each, 1))
    # A ball hardly travels, so longer sub-steps lose little. That pays where it is followed for many pieces.
    longest = 4 * LONGEST_SHARE if integrator.piece.center else LONGEST_SHARE
    knots = integrator.run(centers, 0 * centers, shapes, lambda _: laws, np.repeat(steps, each), weights, None, longest)
    tubes = Tubes.of(knots, integrator.chart, count * each, int(steps.max()))
    # The weight may couple an angle with other states, so it is a norm only within half a period.
    extents = np.sqrt(np.einsum("nii->ni", shapes)) + integrator.misreading
    period = integrator.chart.period
    tubes.core_norm[~np.all((extents * (1 + ROUNDING) < period / 2) | (period == 0), axis=-1)] = np.inf
    return tubes


class FunnelCertifier:
    kind = EnclosureCertifier.kind
    assumptions = EnclosureCertifier.assumptions

    def __init__(self, integrator: FunnelIntegrator, spec: Specification) -> None:
        self.integrator, self.spec, self.regulator = integrator, spec, spec.data.required_regulator
        doubt = self.regulator.doubt(spec.misreading)
        #: The look-up picks the core for every state of the inner ball, and for none outside the outer one.
        self.inner = (self.regulator.level - doubt) * (1 - ROUNDING)
        self.outer = (self.regulator.level + doubt) * (1 + ROUNDING)

    @staticmethod
    def of(graph: Graph, spec: Specification) -> FunnelCertifier:
        data = spec.data
        plant = graph, data.chart, data.inputs, data.dt, spec.disturbance, spec.misreading
        return FunnelCertifier(FunnelIntegrator(*plant, spec.free_space, data.parameter_pieces), spec)

    def tubes(self, cells: CellTable, steps: Ints, until_core: bool = False) -> Tubes:
        """Each cell's first `steps` knots or, if asked, only those up to its first landing in the core."""
        spec, data, (count, dim) = self.spec, self.spec.data, cells.centers.shape
        stopped = np.zeros(count, bool)
        widest = _HOPELESS * (
            np.maximum(data.region_boxes.hull().radii, data.epsilon) + np.abs(cells.centers - data.x_star)
        )

        def watched(knots: Iterator[Reached]) -> Iterator[Reached]:
            for reached in knots:
                if until_core:
                    hopeless = (reached.end.upper - reached.end.lower > widest[reached.lanes]).any(-1)
                    stopped[reached.lanes] = hopeless | (reached.core_norm * (1 + SPARE) <= self.inner)
                yield reached

        radii, shapes = spec.padded(cells.centers, cells.radii), np.zeros((count, dim, dim))
        knots = self.integrator.run(
            cells.centers,
            radii,
            shapes,
            _knots_of(cells),
            steps,
            self.regulator.weight,
            stopped,
            gauge=self.regulator.gauge(data.chart),
        )
        return Tubes.of(watched(knots), data.chart, count, int(steps.max(initial=1)))

    def landing_levels(self, core: CoreLevels, norms: Floats) -> Ints:
        """The level that a landing starts from, where the look-up is sure to pick the core."""
        return np.where(norms <= self.inner, level_holding(core.levels, norms), IN_CELLS)

    def prove(self, cells: CellTable, steps: Ints, core: CoreLevels, spare: float = 0.0) -> Funnels:
        """The funnels of any number of cells, in bounded memory. A landing in cells is yet to be checked."""
        batch = max(_NUMBERS_AT_ONCE // cells.signals.shape[1] // cells.centers.shape[1], 1)
        batch = min(batch, _LANES_AT_ONCE // len(self.integrator.pieces))
        order, parts = np.argsort(steps, kind="stable"), []
        for rows in np.array_split(order, len(order) // batch + 1):
            tubes = self.tubes(cells[rows], steps[rows])
            norms = tubes.core_norm[np.arange(len(rows)), steps[rows] - 1] * (1 + spare)
            parts.append(tubes.funnels(steps[rows], self.landing_levels(core, norms)))
        return parts[0].join(*parts[1:])[np.argsort(order)]

    def prove_levels(self, levels: Floats, spare: float = 0.0) -> Funnels:
        """The funnel of each ball under the core's signal, played `repeats` times."""
        data, regulator = self.spec.data, self.regulator
        steps = regulator.repeats * data.default_steps
        if regulator.parked:
            return self._parked_funnels(levels, np.full(len(levels), steps))
        tubes = ball_tubes(self.integrator, data.u_star, [regulator], levels[None], np.array([steps]))
        # At each switch on the way, the look-up has to pick the core again.
        norms = tubes.core_norm[:, data.default_steps - 1 :: data.default_steps] * (1 + spare)
        level = level_holding(levels, norms[:, -1])
        return tubes.funnels(
            np.full(len(levels), steps), np.where((norms <= self.inner).all(-1) & (level >= 0), level, NOWHERE)
        )

    def _parked_funnels(self, levels: Floats, steps: Ints) -> Funnels:
        """A parked core need not shrink. It is enclosed from a box about it, and has to land in cells."""
        data, regulator, dim = self.spec.data, self.regulator, len(self.spec.data.x_star)
        centers, law = np.tile(data.x_star, (len(levels), 1)), np.r_[data.u_star, data.x_star, regulator.gains.ravel()]
        radii = self.spec.padded(centers, np.array([regulator.extent(data.chart, level) for level in levels]))
        shapes, laws = np.zeros((len(levels), dim, dim)), np.tile(law, (len(levels), 1))
        knots = self.integrator.run(centers, radii, shapes, lambda _: laws, steps, regulator.weight)
        return Tubes.of(knots, data.chart, len(levels), int(steps[0])).funnels(steps, np.full(len(levels), IN_CELLS))

    def core(self) -> CoreLevels | None:
        """Levels from the whole core down to where rounding or uncertainty stops them; None if it does not hold."""
        top = self.outer * (1 + SPARE)
        if self.regulator.parked:
            funnels = loosened(self.prove_levels(np.array([top])))
            return CoreLevels(np.array([top]), funnels) if funnels.level[0] == IN_CELLS else None
        # Halving first finds about how far down the balls still shrink.
        coarse = top * 2.0 ** -np.arange(_LEVELS)
        steps = np.array([self.spec.data.default_steps])
        played = ball_tubes(self.integrator, self.spec.data.u_star, [self.regulator], coarse[None], steps)
        shrinks = played.core_norm[:, -1] < coarse
        bottom = coarse[max(int(np.argmin(np.r_[shrinks, False])) - 1, 0)] / 2
        return self._descending(np.geomspace(top, bottom, _LEVELS * (1 if self.regulator.repeats > 2 else 3)))

    def _descending(self, levels: Floats) -> CoreLevels | None:
        funnels, own = loosened(self.prove_levels(levels, SPARE)), np.arange(len(levels))
        holds, descends = funnels.level >= own, funnels.level > own
        count = min(int(np.argmin(np.r_[holds, False])), int(np.argmin(np.r_[descends, False])) + 1)
        kept = funnels[:count]
        return CoreLevels(levels[:count], kept.replace(level=np.minimum(kept.level, count - 1))) if count else None

    def floors(self, core: CoreLevels, cells: CellTable) -> Floats:
        """Lower bounds on the policy's norm, of starts in each level but not the next, then of those in each cell."""
        metric = self.spec.data.metric
        # The regulator's norm is at most this multiple of the policy's.
        multiple = float(self.regulator.box_norm(metric.reach * (1 + 2.0**-12)))
        boxed = metric.floor(cells.centers, self.spec.padded(cells.centers, cells.radii))
        # A start in the first level but outside the inner ball may play a cell instead, which is bounded as a cell.
        return np.r_[core.levels[1:] / multiple, math.inf, np.maximum(boxed, self.inner / multiple)] * (1 - ROUNDING)


def _knots_of(cells: CellTable) -> Callable[[int], Floats]:
    references, gains = FEEDBACK.knots(cells)
    width = gains.shape[2] * gains.shape[3]
    return lambda k: np.hstack([cells.signals[:, k], references[:, k], gains[:, k].reshape(len(cells), width)])
