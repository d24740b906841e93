"""Units for the states, and the discrete-time LQR whose proved ball makes the best core."""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ncp_torch.arrays import Floats, Mask
from ncp_torch.certify.funnel.certifier import ball_tubes
from ncp_torch.certify.funnel.integrator import FunnelIntegrator
from ncp_torch.errors import InputError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.norm import Norm
from ncp_torch.policy.regulator import Regulator
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.derivatives import jacobian
from ncp_torch.symbolic.program import Program
from ncp_torch.systems.system import System
from ncp_torch.systems.traced import RunningCost

# Candidates: the price of the inputs, and the degree of stability as a multiple of the plain regulator's rate.
_PRICES, _DEGREES = (0.3, 3.0, 30.0), (0.0, 0.5, 1.0, 2.0)
# A core is worth about its volume times its rate to this power.
_HASTE = 4
_LEVELS, _PER_OCTAVE, _SWEEPS = 32, 3, 4
_MOST_STEPS = 400
# The least ball that a regulator holds should take at most this share of the target.
FIT = 0.6
# A user's cost, against the plain one; and the share of the best core's width and rate that its core must keep.
_COST_WEIGHTS, _COSTED_SHARE = (1000.0, 100.0, 10.0), 0.3


@dataclass(frozen=True)
class LinearModel:
    """The linearisation at x*, with each state in units of `scale` and each input in units of `authority`."""

    a: Floats
    b: Floats
    scale: Floats
    authority: Floats
    rate: float  # of the slowest mode under the regulator with unit costs
    discrete: bool = False  # if so, one Euler step of this model is the plant's

    @staticmethod
    def of(system: System, jacobian: Floats, extent: Floats) -> LinearModel | None:
        """Bryson's rule on the region's `extent`, widened where a state has to swing further to bring others home.

        None if the linearisation is not stabilisable by the inputs that can move both ways from u*.
        """
        dim, inputs, period = system.state_dim, system.inputs, system.chart.period
        room = np.minimum(inputs.upper - system.u_star, system.u_star - inputs.lower)
        extent = scale = np.where(period > 0, np.minimum(extent, period / 6), extent)
        for _ in range(3):
            a, b = jacobian[:, :dim] * scale / scale[:, None], jacobian[:, dim:] * room / scale[:, None]
            try:
                closed = a - b @ b.T @ scipy.linalg.solve_continuous_are(a, b, np.eye(dim), np.eye(len(room)))
                poles = np.linalg.eigvals(closed)
            except (np.linalg.LinAlgError, ValueError):
                return None
            if not poles.real.max() < -1e-7 * np.abs(poles).max():
                return None
            authority = np.where(room > 0, room, np.maximum(inputs.upper - inputs.lower, 1e-30))
            rate = min(-poles.real.max(), 0.5 / system.dt if system.dt else np.inf)
            model = LinearModel(a, b, scale, authority, rate, system.dt is not None)
            times = np.geomspace(0.1 / np.abs(poles).max(), 3 / model.rate, 32)
            responses = scipy.linalg.expm(times[:, None, None] * closed) * (extent / scale)
            swings = np.maximum(np.linalg.norm(responses, axis=-1).max(0) * scale / extent, 1)
            scale = extent * np.maximum(swings / np.sort(swings)[(dim - 1) // 2], 1)
            scale = np.where(period > 0, np.minimum(scale, period / 3), scale)
        return model

    def holding_back(self) -> Mask:
        """The states whose lower price would speed up the slower modes of the regulator with unit costs."""

        def slowness(prices: Floats) -> float:
            try:
                cost = scipy.linalg.solve_continuous_are(self.a, self.b, np.diag(prices), np.eye(self.b.shape[1]))
            except (np.linalg.LinAlgError, ValueError):
                return np.inf
            return float((1 / np.abs(np.linalg.eigvals(self.a - self.b @ self.b.T @ cost).real)).sum())

        dim = len(self.a)
        return np.array([slowness(1 - 0.75 * row) for row in np.eye(dim)]) < 0.97 * slowness(np.ones(dim))

    def held(self, dt: float) -> tuple[Floats, Floats]:
        """The model over one held input."""
        dim, width = self.b.shape
        if self.discrete:
            return np.eye(dim) + dt * self.a, dt * self.b
        whole = scipy.linalg.expm(dt * np.block([[self.a, self.b], [np.zeros((width, dim + width))]]))
        return whole[:dim, :dim], whole[:dim, dim:]

    def candidate(self, dt: float, price: float, degree: float, curvature: Floats | None = None) -> Candidate:
        """The regulator with that prescribed degree of stability (Anderson and Moore, 1969).

        `curvature`, in states and inputs, is added to its running cost.
        """
        a, b = (matrix * np.exp(degree * dt) for matrix in self.held(dt))
        dim, running = len(a), np.diag([1.0] * len(a) + [price] * b.shape[1]) + (0 if curvature is None else curvature)
        effort, cross = running[dim:, dim:], running[:dim, dim:]
        cost = scipy.linalg.solve_discrete_are(a, b, running[:dim, :dim], effort, s=cross if cross.any() else None)
        gains = -np.linalg.solve(effort + b.T @ cost @ b, b.T @ cost @ a + cross.T)
        # At level 1 the ball reaches one unit along its longest axis.
        weight = np.linalg.cholesky(cost * np.diag(np.linalg.inv(cost)).max()).T
        return self.judged(
            Regulator(_short(gains * self.authority[:, None] / self.scale), _short(weight / self.scale), 1.0), dt
        )

    def stretched(self, regulator: Regulator, dt: float, pushes: Floats, factor: float) -> Candidate:
        """The same law, with its ball that many times longer where the loop rests under each row of `pushes`.

        The added shape is a Gramian of the loop, so the loop still shrinks the ball.
        """
        weight, closed = self._loop(regulator, dt)
        rests = np.linalg.solve(np.eye(len(closed)) - closed, weight @ (pushes / self.scale).T)
        gramian = scipy.linalg.solve_discrete_lyapunov(closed, rests @ rests.T)
        shape = np.eye(len(closed)) + (factor**2 - 1) * gramian / np.linalg.norm(gramian, 2)
        cost = weight.T @ np.linalg.solve(shape, weight)
        return self.judged(replace(regulator, weight=_short(np.linalg.cholesky(cost).T / self.scale)), dt)

    def _loop(self, regulator: Regulator, dt: float) -> tuple[Floats, Floats]:
        """The regulator's weight in these units, and one knot of its loop where its ball is round."""
        a, b = self.held(dt)
        weight = Norm(2, regulator.weight).matrix(len(a)) * self.scale
        closed = a + b @ (regulator.gains * self.scale / self.authority[:, None])
        return weight, weight @ closed @ np.linalg.inv(weight)

    def judged(self, regulator: Regulator, dt: float) -> Candidate:
        closed = self._loop(regulator, dt)[1]
        steps, power = 1, closed
        while np.linalg.norm(power, 2) > 0.5 and steps < _MOST_STEPS:
            steps, power = steps + 1, power @ closed
        return Candidate(regulator, steps, -np.log(max(np.abs(np.linalg.eigvals(closed)).max(), 0.3)) / dt)


@dataclass(frozen=True)
class Candidate:
    """`steps` knots halve the linear loop's norm, and its slowest mode decays at `rate`."""

    regulator: Regulator
    steps: int
    rate: float
    parts: tuple[int, ...] = ()  # of each parameter's range, as its proof needs them
    floor: float = 0.0  # the least level that its signal holds, as a share of its own


def _short(matrix: Floats) -> Floats:
    """Rounded, so that another machine designs the same regulator and can resume its run."""
    return np.where(np.abs(matrix) > 1e-30, matrix, 0).astype(np.float32).astype(np.float64)


def _repeatable(
    integrator: FunnelIntegrator, system: System, regulator: Regulator, steps: int, doubt: float
) -> Regulator:
    """Proving several plays at once gives tighter times, but may hold only on a smaller ball, or on none."""
    levels, knots = regulator.level * 2.0 ** -(np.arange(12) / 6), np.array([regulator.repeats * steps])
    norms = ball_tubes(integrator, system.u_star, [regulator], levels[None] + doubt, knots).core_norm
    holds = norms[:, steps - 1 :: steps].max(-1) < 0.98 * (levels - doubt)
    if not holds.any():
        return replace(regulator, repeats=1)
    return replace(regulator, level=float(f"{levels[holds.argmax()]:.4g}"))


def candidates_for(model: LinearModel, dt: float, rate: float | None) -> list[Candidate]:
    degrees, candidates = [(rate or 0) * 1.05 + degree * model.rate for degree in _DEGREES], []
    for degree, price in itertools.product(degrees, _PRICES):
        with contextlib.suppress(np.linalg.LinAlgError, ValueError, InputError):
            candidates.append(model.candidate(dt, price, degree))
    return candidates


def costed_candidates(model: LinearModel, dt: float, rate: float | None, cost: RunningCost) -> list[Candidate]:
    """Regulators for the quadratic part of a user's cost at x*, the most faithful first."""
    names, units = cost.graph.states + cost.graph.inputs, np.r_[model.scale, model.authority]
    second = Program(names, expr.flat(jacobian(jacobian(cost.outputs, names)[0], names)))
    curvature = np.nan_to_num(second(np.r_[cost.states[0], cost.inputs[0]][:, None]), posinf=0, neginf=0)
    values, vectors = np.linalg.eigh(curvature.reshape(len(names), -1) * units * units[:, None])
    candidates = []
    for weight in _COST_WEIGHTS if values.max() > 0 else ():
        convex = vectors * (weight * values.clip(0) / values.max()) @ vectors.T
        with contextlib.suppress(np.linalg.LinAlgError, ValueError, InputError):
            candidates.append(model.candidate(dt, 1.0, (rate or 0) * 1.05, (convex + convex.T) / 2))
    return candidates


def serves_for(costed: Candidate, plain: Candidate) -> bool:
    """Whether a core that suits the cost is nearly as wide and as fast as the best one."""
    own, other = (np.log(c.regulator.half_widths).mean() for c in (costed, plain))
    return costed.rate >= _COSTED_SHARE * plain.rate and own - other >= np.log(_COSTED_SHARE)


def best_core(
    integrator: FunnelIntegrator,
    telling: Boxes,
    system: System,
    model: LinearModel,
    candidates: list[Candidate],
    target: Floats | None = None,
) -> Candidate | None:
    """The best candidate, at the largest level that its signal is proved to shrink. None if there is no such level.

    Candidates are compared on the `telling` pieces of the parameters alone. Those that uncertainty would
    keep out of the `target`, half-widths about x*, come last.
    """
    if not candidates:
        return None
    regulators, steps = [c.regulator for c in candidates], np.array([c.steps for c in candidates])
    doubts = np.array([[regulator.doubt(integrator.misreading)] for regulator in regulators])
    tops = np.array([[min(float(regulator.box_norm(model.scale)), 8.0)] for regulator in regulators])
    for sweep in range(_SWEEPS):
        levels = tops * 2.0 ** -((np.arange(_LEVELS) + sweep * _LEVELS) / _PER_OCTAVE)
        norms = ball_tubes(integrator.over(telling), system.u_star, regulators, levels, steps).core_norm
        landed = norms[np.arange(levels.size), np.repeat(steps, _LEVELS) - 1].reshape(levels.shape) + 2 * doubts
        for share in (0.8, 0.97):
            proved = np.where(landed <= share * levels, levels - 1.01 * doubts, 0).max(-1)
            if proved.any():
                volumes = np.array([np.linalg.slogdet(regulator.weight)[1] for regulator in regulators])
                rates = np.maximum([candidate.rate for candidate in candidates], 0)
                worth = (
                    proved * np.exp(-volumes / system.state_dim) * rates ** np.clip(_HASTE / system.state_dim, 0.6, 1)
                )
                least = np.where(landed <= levels, levels, np.inf).min(-1)
                if target is not None:
                    misfit = least * [(replace(r, level=1.0).half_widths / target).max() for r in regulators]
                    worth = worth * (misfit <= max(FIT, misfit[proved > 0].min()))
                best = int(np.argmax(worth))
                regulator = replace(regulators[best], level=float(f"{proved[best]:.4g}"))
                regulator = _repeatable(integrator, system, regulator, int(steps[best]), float(doubts[best, 0]))
                floor = float(least[best]) / regulator.level
                return replace(candidates[best], regulator=regulator, rate=float(rates[best]), floor=floor)
    return None
