"""Look for a closed loop that breaks a constraint or leaves the target. Shares no code with the certifier.

Constraints come from the task, not from the policy. Loops run through `policy.controller()`, under any control law.
"""

import dataclasses

import numpy as np
from feedback_refuter import FeedbackRefuter
from flows import flows_of
from refuter import Distances, Refuter

TASK_CLAIMS = ("constraints", "target", "stays certified", "envelope")
_LOOPS, _KEPT, _GENERATIONS, _SAMPLES = 256, 6, 2, 16
# Loops are bred for their first knots, where they are furthest out. The first generation runs for longer.
_KNOTS, _BRED_KNOTS = 96, 32


class TaskRefuter(Distances):
    """A loop is a row: its start, then as shares of their bounds a steady misreading, disturbance and parameters."""

    def __init__(self, policy, task):
        self.policy, self.task, self.data, self.claim = policy, task, policy.data, policy.certificate
        self.dim, self.unit, self.parameters = len(task.unit), task.unit, task.system.parameters
        self.error, self.push = (
            np.zeros(self.dim) + (bound or 0) for bound in (self.claim.measurement_error, self.claim.disturbance)
        )
        self.period = np.array([self.data.periods.get(axis, 0) for axis in range(self.dim)])
        self.forbidden = [self._ends(box) for box in task.options.get("avoid", [])]
        self.forbidden += self._outside(task.options.get("keep_in"))
        #: The states (times, loops, d) of the loops that were judged.
        self.paths = None

    def worst(self, rng):
        """The greatest violation found of each claim, those of the control law's own refuter included."""
        with np.errstate(all="ignore"):
            loops = self._certified(self._drawn(rng))
            found, paths = self._run(loops, _KNOTS, "fixed")
            scores = self._scores(found, paths)
            for generation in range(_GENERATIONS):
                best = loops[np.argsort(-scores, axis=1)[:, :_KEPT].ravel()]
                bred = self._certified(np.vstack([best, self._mutated(best, 0.1 * 0.2**generation, rng)]))
                loops = np.vstack([loops, bred])
                scores = np.hstack([scores, self._scores(*self._run(bred, _BRED_KNOTS, "fixed"))])
            found, self.paths = self._run(loops[np.unique(scores.argmax(1))], _KNOTS, "adaptive")
        violations = dict(zip(TASK_CLAIMS, found.max(1).tolist(), strict=True))
        for p in self.task.hardest:
            for claim, violation in self._law_refuter(np.array(p, float)).worst(rng).items():
                violations[claim] = max(violation, violations.get(claim, -np.inf))
        return violations

    def _law_refuter(self, p):
        def f(x, u):
            return self.task.f(x, u, p)

        return FeedbackRefuter(self.policy, f, self.unit) if self.data.regulator else Refuter(self.policy, f)

    def _drawn(self, rng):
        """Corners, faces and insides of the cells, of the core, and of the noise and the parameters."""
        count = 0 if self.parameters is None else self.parameters.dim
        shares = rng.uniform(-1, 1, (_LOOPS, 3 * self.dim + count))
        outermost = rng.random(shares.shape) < rng.choice([1, 1, 0.5], (_LOOPS, 1))
        shares = np.where(outermost, np.sign(shares), shares)
        cells, within = np.resize(rng.permutation(len(self.policy)), _LOOPS), shares[:, : self.dim] * (1 - 1e-9)
        # A start on the table's edge is certified only if every reading of it is.
        radii = self.policy.radii.numpy()[cells] - self.error * rng.integers(2, size=(_LOOPS, 1))
        in_cells = self.policy.centers.numpy()[cells] + radii * within
        in_core = self.data.x_star + self.data.epsilon * within * rng.random((_LOOPS, 1)) ** 0.3
        shares[:, : self.dim] = np.where(np.arange(_LOOPS)[:, None] % 4 == 0, in_core, in_cells)
        return shares

    def _mutated(self, loops, size, rng):
        loops = np.resize(loops, (_LOOPS, loops.shape[1]))
        moves = rng.normal(size=loops.shape) * (rng.random(loops.shape) < 0.5)
        return np.c_[
            loops[:, : self.dim] + size * self.unit * moves[:, : self.dim],
            (loops[:, self.dim :] + 10 * size * moves[:, self.dim :]).clip(-1, 1),
        ]

    def _certified(self, loops):
        return loops[self.policy.covers(loops[:, : self.dim]).numpy()]

    def _scores(self, found, paths):
        """What to breed for: each claim, and overshoot each way along each axis."""
        return np.nan_to_num(np.vstack([found, paths.max(0).T, -paths.min(0).T]), nan=np.inf)

    def _run(self, loops, knots, method):
        """One row per claim, and the paths. `method` names that of `Flows`."""
        data, claim, controller = self.data, self.claim, self.policy.controller()
        start, misread, pushed, shares = np.split(loops, self.dim * np.arange(1, 4), axis=1)
        box = self.parameters
        p = shares if box is None else box.lower + (box.upper - box.lower) * (shares + 1) / 2
        # Parameters ride behind the inputs, so that each lane keeps its own.
        inputs, joined = len(data.u_star), dataclasses.replace(data, u_star=np.r_[data.u_star, p[0]])

        def f(x, u):
            return self.task.f(x, u[..., :inputs], u[..., inputs:])

        flows = flows_of(joined, f, self.unit, samples=_SAMPLES)
        x, paths, lost = start, [start[None]], np.zeros(len(loops), bool)
        for knot in range(knots):
            u = controller(x + self.error * misread, knot * data.dt)
            paths.append(getattr(flows, method)(x, np.c_[u, p], self.push * pushed)[1:])
            sane = np.all(np.abs(paths[-1][-1] - data.x_star) < 1e6 * self.unit, axis=-1)
            x, lost = np.where(sane[:, None], paths[-1][-1], data.x_star), lost | ~sane | ~controller.certified
        paths = np.concatenate(paths)
        times = np.linspace(0, knots * data.dt, len(paths))[:, None]
        envelope = np.maximum(claim.gain * np.exp(-claim.rate * times) * self._norm(start), claim.offset)
        over = (self._norm(paths) - self._norm(data.x_star + self.dim * flows.blur)) / envelope - 1
        away = np.full(paths.shape[:2], -np.inf)
        if target := self.task.options.get("target"):
            arrived = times >= self.policy.time_to_target(start).numpy()
            away = np.where(arrived, self._depth(self._outside(target), paths, paths), -np.inf)
        found = [self._breach(paths), away.max(0), np.where(lost, 1.0, -1.0), over.max(0)]
        return np.nan_to_num(found, nan=np.inf, posinf=np.inf, neginf=-np.inf), paths

    def _breach(self, paths):
        depth = self._depth(self.forbidden, paths, paths).max(0)
        if not self.data.discrete:
            depth = np.maximum(depth, self._depth(self.forbidden, paths[:-1], paths[1:]).max(0))
        if self.task.g:
            values = self.task.g(np, self.data.x_star + self._wrapped(paths - self.data.x_star))
            depth = np.maximum(depth, values.max((0, 2)))
        return depth

    def _depth(self, boxes, first, second):
        """In units, how far into any box a path goes that joins two samples. Negative if it need not enter one.

        It does if it meets a box along one axis, and both samples lie within it along the others.
        """
        depth = np.full(first.shape[:-1], -np.inf)
        for lower, upper in boxes:
            arc = (self.period > 0) & np.isfinite(lower)
            turns = np.where(arc, self.period * np.round((first - (lower + upper) / 2) / self.period), 0)
            low, high = np.minimum(first, second) - turns, np.maximum(first, second) - turns
            meets, inside = np.minimum(high - lower, upper - low), np.minimum(low - lower, upper - high)
            for own in np.eye(self.dim, dtype=bool):
                depth = np.maximum(depth, (np.where(own, meets, inside) / self.unit).min(-1))
        return depth

    def _ends(self, box):
        """Along an angle, a lone bound reaches to the seam."""
        lone = (self.period > 0) & (np.isinf(box.lower) != np.isinf(box.upper))
        seams = (self.data.x_star + side * self.period / 2 for side in (-1, 1))
        ends = zip((box.lower, box.upper), seams, strict=True)
        return tuple(np.where(lone & np.isinf(end), seam, end) for end, seam in ends)

    def _outside(self, box):
        """Slabs that make up what lies outside a box."""
        slabs = []
        for axis, (low, high) in enumerate(zip(*self._ends(box), strict=True) if box else ()):
            own, period = np.arange(self.dim) == axis, self.period[axis]
            for start, stop in [(high, low + period)] if period else [(-np.inf, low), (high, np.inf)]:
                if start < stop:
                    slabs.append((np.where(own, start, -np.inf), np.where(own, stop, np.inf)))
        return slabs
