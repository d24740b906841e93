"""Look for a start and a history of noise that break a feedback policy's claims. Shares no code with the certifier.

Each funnel is played from the stored tensors, and whole loops through `policy.controller()`. A fixed-step integrator
screens and climbs. Only SciPy's adaptive integrators can refute.
"""

from dataclasses import dataclass

import numpy as np
from flows import flows_of
from refuter import TOLERANCE, Distances

FUNNEL_CLAIMS = ("reach", "landing box", "landing level", "core levels", "rank")
LOOP_CLAIMS = ("stays certified", "envelope", "settling time", "inputs")
_CELLS, _LEVELS, _SCREENED, _CLIMBED, _CLIMBS = 24, 6, 768, 96, 2
_LOOPS, _LOOP_KNOTS, _JUDGED_LOOPS = 96, 80, 3


@dataclass
class Attempts:
    """Per lane: a cell or a level, a start in it, and each knot's noise as shares of its bounds."""

    node: np.ndarray
    start: np.ndarray
    misread: np.ndarray  # (lanes, knots + 1, d)
    pushed: np.ndarray

    def __getitem__(self, rows):
        return Attempts(*(value[rows] for value in vars(self).values()))

    def __add__(self, other):
        return Attempts(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


class FeedbackRefuter(Distances):
    """Nodes are the cells and then the core's levels. Violations are shares, and above 0 is a breach."""

    def __init__(self, policy, f, unit, layered=False):
        self.policy, self.data, self.claim = policy, policy.data, policy.certificate
        data, stored = policy.data, {name: tensor.numpy() for name, tensor in policy.named_buffers()}
        self.flows, self.unit = flows_of(data, f, unit, layered), unit
        self.dim, self.cells, self.stored, self.core = len(unit), len(policy), stored, data.regulator
        self.levels, self.weight = stored["core_levels"], data.regulator.weight
        self.reach, self.landings, self.lands = (
            np.concatenate([stored[name], stored[f"core_{name}"]]) for name in ("reach", "landings", "landing_levels")
        )
        self.steps = np.r_[stored["steps"], np.full(len(self.levels), self.core.repeats * data.default_steps)]
        self.error, self.push = (
            np.zeros(self.dim) + (bound or 0) for bound in (self.claim.measurement_error, self.claim.disturbance)
        )
        self.low, self.high = np.array(data.inputs.lower), np.array(data.inputs.upper)
        #: The share of the screened inputs that were clipped.
        self.saturated = 0.0

    def worst(self, rng):
        """The greatest violation found of each claim."""
        with np.errstate(all="ignore"):
            attempts = self._drawn(rng)
            found, self.saturated, states = self._violations(attempts, self.flows.fixed)
            lanes = np.argsort(-found, axis=1)[:, : _CLIMBED // 8].ravel()
            lanes = np.unique(np.r_[lanes, rng.integers(len(attempts.node), size=_CLIMBED // 2)])
            climbed, values = self._climb(attempts[lanes], states[:, lanes], rng)
            attempts, values = attempts + climbed, np.hstack([found, values])
            # The worst of each claim, among the cells and among the levels.
            in_core = attempts.node >= self.cells
            best = np.unique([np.where(in_core == side, values, -np.inf).argmax(1) for side in (False, True)])
            funnels = self._violations(attempts[best], self.flows.adaptive)[0].max(1)
            loops = self._closed_loops(attempts.start[np.argsort(-values.max(0))[: _LOOPS // 4]], rng)
        return dict(zip(FUNNEL_CLAIMS + LOOP_CLAIMS, [*funnels.tolist(), *loops.tolist()], strict=True))

    def _drawn(self, rng):
        """Corners, faces and insides of cells, and the levels' spheres, under constant or random extreme noise."""
        last = len(self.levels) - 1
        levels = np.unique(np.r_[0, min(1, last), last, rng.integers(last + 1, size=_LEVELS - 3)])
        cells = rng.permutation(self.cells)[:_CELLS]
        node = np.r_[np.resize(cells, _SCREENED * 3 // 4), np.resize(self.cells + levels, _SCREENED // 4)]
        shares = rng.uniform(-1, 1, (len(node), self.dim))
        shares = np.where(rng.random(shares.shape) < rng.choice([1, 1, 0.5], (len(node), 1)), np.sign(shares), shares)
        noise = rng.choice([-1.0, 1.0], (2, len(node), self.steps.max() + 1, self.dim))
        steady = rng.random((len(node), 1, 1)) < 0.7
        return Attempts(node, self._start(node, shares, shares), *np.where(steady, noise[:, :, :1], noise))

    def _start(self, node, shares, direction):
        """In a cell, at `shares` of its half-widths. In a level, along `direction` of the core's own coordinates."""
        cell, level = np.minimum(node, self.cells - 1), np.maximum(node - self.cells, 0)
        boxed = self.stored["centers"][cell] + (self.stored["radii"][cell] + self.error) * shares
        sphere = self.levels[level, None] * direction / (np.linalg.norm(direction, axis=-1, keepdims=True) + 1e-300)
        # A parked core may go all round an angle.
        offsets = self._wrapped(np.linalg.solve(self.weight, sphere.T).T)
        return np.where((node < self.cells)[:, None], boxed, self.data.x_star + offsets)

    def _law(self, node, knot, reading):
        """The input before it is clipped, and the gains."""
        stored, data, core = self.stored, self.data, (node >= self.cells)[:, None]
        place = stored["signal_index"][np.minimum(node, self.cells - 1)], min(knot, stored["signals"].shape[1] - 1)
        gains = np.where(core[..., None], self.core.gains, stored["gains"][place])
        offsets = self._wrapped(reading - np.where(core, data.x_star, stored["references"][place]))
        return np.where(core, data.u_star, stored["signals"][place]) + np.einsum("nij,nj->ni", gains, offsets), gains

    def _violations(self, attempts, integrate):
        """One row per claim, the share of inputs clipped, and the states at the knots. A lost solution breaks all."""
        node, steps, blur = attempts.node, self.steps[attempts.node], self.flows.blur
        states = np.repeat(attempts.start[None], steps.max() + 1, axis=0)
        reach, leaves, clipped = np.full(len(node), -np.inf), np.full(len(node), -np.inf), 0
        for knot in range(steps.max()):
            rows = np.flatnonzero(steps > knot)
            x, own = states[knot, rows], node[rows]
            wanted, _ = self._law(own, knot, x + self.error * attempts.misread[rows, knot])
            u = wanted.clip(self.low, self.high)
            path = integrate(x, u, self.push * attempts.pushed[rows, knot])
            states[knot + 1, rows], clipped = path[-1], clipped + (u != wanted).any(-1).sum()
            bound = self.reach[own, knot * self.reach.shape[1] // steps[rows]]
            over = (np.abs(self._wrapped(path[self.flows.during] - self.data.x_star)) - blur) / bound - 1
            reach[rows] = np.maximum(reach[rows], over.max((0, 2)))
            if (knot + 1) % self.data.default_steps == 0:
                leaves[rows] = np.maximum(leaves[rows], self._off_core(path[-1]))
        end, lands = states[steps, np.arange(len(node))], self.lands[node]
        lower, upper = self.landings[node].transpose(1, 0, 2)
        box = ((np.maximum(lower - end, end - upper) - blur) / (upper - lower)).max(-1)
        level = np.maximum(self._core_norm(end) / self.levels[np.maximum(lands, 0)] - 1, self._off_core(end))
        reading = end + self.error * attempts.misread[np.arange(len(node)), steps]
        claims = [
            reach,
            box,
            np.where((node < self.cells) & (lands >= 0), level, -np.inf),
            np.where((node >= self.cells) & (lands >= 0), np.maximum(level, leaves), -np.inf),
            np.where(lands < 0, self._misranked(node, reading), -np.inf),
        ]
        return np.nan_to_num(claims, nan=np.inf, posinf=np.inf, neginf=-np.inf), clipped / steps.sum(), states

    def _core_norm(self, states):
        norms = np.linalg.norm(self._wrapped(states - self.data.x_star) @ self.weight.T, axis=-1)
        return norms - np.linalg.norm(np.abs(self.weight) @ self.flows.blur)

    def _off_core(self, states):
        """Positive if the reading that errs outward is not in the core."""
        outward = np.sign(self._wrapped(states - self.data.x_star) @ self.weight.T @ self.weight)
        return self._core_norm(states + self.error * outward) / self.core.level - 1

    def _misranked(self, node, readings):
        """Positive if a reading is neither in the core nor in a cell of lower rank. A parked core may land in any."""
        stored, ranks = self.stored, np.r_[self.stored["ranks"], np.full(len(self.levels), np.inf)]
        apart = (
            (np.abs(self._wrapped(readings[:, None] - stored["centers"])) - self.flows.blur) / stored["radii"]
        ).max(-1)
        nearest = np.where(stored["ranks"] < ranks[node, None], apart, np.inf).min(-1)
        return np.minimum(nearest, self._core_norm(readings) / self.core.level) - 1

    def _climb(self, attempts, states, rng):
        """Conditional gradient ascent of one face of a funnel, or of the landing's norm, per lane."""
        count, steps = len(attempts.node), self.steps[attempts.node]
        when = np.where(rng.random(count) < 0.7, steps, rng.integers(1, steps + 1))
        faces = np.eye(self.dim)[rng.integers(self.dim, size=count)] * rng.choice([-1, 1], (count, 1))
        outward, tried, values = rng.random((count, 1)) < 0.4, [], []
        for _ in range(_CLIMBS):
            offsets = self._wrapped(states[when, np.arange(count)] - self.data.x_star)
            aim = np.where(outward, offsets @ self.weight.T @ self.weight, faces)
            attempts = self._bang_bang(attempts, states, when, aim)
            found, _, states = self._violations(attempts, self.flows.fixed)
            tried.append(attempts)
            values.append(found)
        return sum(tried[1:], tried[0]), np.hstack(values)

    def _bang_bang(self, attempts, states, when, aim):
        """The start and the noise that move the state at knot `when` furthest along `aim`, by Pontryagin's costate."""
        node, dim, better = attempts.node, self.dim, attempts[np.arange(len(aim))]
        sizes = 1e-5 * np.r_[self.unit, self.high - self.low]
        nudges, costate = np.vstack([0 * sizes, np.diag(sizes)])[:, None], aim.copy()
        better.misread[np.arange(len(node)), when] = np.sign(aim)
        for knot in reversed(range(when.max())):
            rows = np.flatnonzero(when > knot)
            x = states[knot, rows]
            wanted, gains = self._law(node[rows], knot, x + self.error * attempts.misread[rows, knot])
            u, w = wanted.clip(self.low, self.high), self.push * attempts.pushed[rows, knot]
            ends = self.flows.fixed(x + nudges[..., :dim], u + nudges[..., dim:], w)[-1]
            slopes = np.nan_to_num(((ends[1:] - ends[0]) * costate[rows]).sum(-1).T / sizes, posinf=0, neginf=0)
            # A clipped input still says which way a reading should err.
            through = np.einsum("ni,nij->nj", slopes[:, dim:] * np.where(u == wanted, 1, 1e-9), gains)
            better.misread[rows, knot] = np.sign(through)
            better.pushed[rows, knot] = np.sign(costate[rows] + slopes[:, :dim])
            costate[rows] = slopes[:, :dim] + through
            costate /= np.abs(costate).max(-1, keepdims=True) + 1e-300
        better.start = self._start(node, np.sign(costate), np.linalg.solve(self.weight.T, costate.T).T)
        return better

    def _closed_loops(self, hardest, rng):
        """From the hardest starts of single funnels, the region's corners and inside, and ever nearer to x*."""
        data, boxes = self.data, self.data.region_boxes
        rows, shares = rng.integers(len(boxes), size=_LOOPS // 2), rng.uniform(-0.5, 1.5, (_LOOPS // 2, self.dim))
        inside = boxes.lower[rows] + (boxes.upper - boxes.lower)[rows] * shares.clip(1e-9, 1 - 1e-9)
        near = data.epsilon * rng.uniform(-1, 1, (_LOOPS // 4, self.dim)) * np.geomspace(1, 1e-4, _LOOPS // 4)[:, None]
        # Without constraints, full coverage is a claim that every state of the region is certified.
        promised = inside[self._norm(inside) <= (data.level or np.inf)]
        missed = self.claim.coverage == 1 and not data.constraints and not self.policy.covers(promised).all()
        starts = np.vstack([hardest, inside, data.x_star + near, data.x_star])
        starts = starts[self.policy.covers(starts).numpy()]
        # Where a sign is 0, the noise pushes outward instead.
        signs = rng.choice([-1.0, 1.0], (2, _LOOP_KNOTS, *starts.shape))
        kind = rng.integers(4, size=(len(starts), 1))
        signs = np.where(kind == 0, signs, np.where(kind == 1, signs[:, :1], 0))
        found = self._loops(starts, signs, self.flows.fixed)
        if (suspect := found.max(0) > TOLERANCE).any():
            judged = np.unique([*found.argmax(1), *np.flatnonzero(suspect)[:_JUDGED_LOOPS]])
            found = self._loops(starts[judged], signs[:, :, judged], self.flows.adaptive)
        return np.maximum(found.max(1), [1 if missed else -np.inf, -np.inf, -np.inf, -np.inf])

    def _loops(self, x, signs, integrate):
        """One row per claim, with the policy run as a user runs it."""
        data, claim, blur, controller = self.data, self.claim, self.flows.blur, self.policy.controller()
        shares = np.vstack([np.ones(self.dim), np.where(np.eye(self.dim), 1, np.inf)])
        tolerances = (np.geomspace(2, 1e-4, 12)[:, None, None] * shares * self.unit).reshape(-1, self.dim)
        settled = np.array(
            [np.minimum(self.policy.settling_time(t, x).numpy(), self.policy.settling_time(t)) for t in tolerances]
        )
        nudges = np.diag(1e-4 * (self.high - self.low))
        lever = (self.flows.f(np.tile(data.x_star, (len(nudges), 1)), data.u_star + nudges)).T / np.diag(nudges)
        first, found, fuzz = self._norm(x), np.full((4, len(x)), -np.inf), self._norm(data.x_star + self.dim * blur)
        for knot in range(_LOOP_KNOTS):
            outward = self._wrapped(x - data.x_star) @ self.weight.T @ self.weight
            worst = np.sign([outward @ lever @ self.core.gains, outward])
            misread, pushed = np.where(signs[:, knot] == 0, worst, signs[:, knot])
            u = controller(x + self.error * misread, knot * data.dt)
            path = integrate(x, u, self.push * pushed)
            times = (knot + np.linspace(0, 1, len(path)))[:, None] * data.dt
            envelope = np.maximum(claim.gain * np.exp(-claim.rate * times) * first, claim.offset)
            outside = ((np.abs(self._wrapped(path - data.x_star)) - blur) / tolerances[:, None, None]).max(-1)
            now = [
                np.where(controller.certified, -1, 1),
                ((self._norm(path) - fuzz) / envelope).max(0) - 1,
                np.where(times >= settled[:, None], outside - 1, -np.inf).max((0, 1)),
                (np.maximum(u - self.high, self.low - u) / (self.high - self.low)).max(-1),
            ]
            found = np.maximum(found, np.nan_to_num(now, nan=np.inf, posinf=np.inf, neginf=-np.inf))
            x = np.where(np.abs(path[-1] - data.x_star) < 1e6 * self.unit, path[-1], data.x_star)
        return found
