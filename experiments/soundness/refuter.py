"""Look for a starting state that breaks a policy's claims. Shares no code with the certifier or the look-up.

Corners are screened and then climbed by gradient ascent, with a fixed-step integrator. Only SciPy's adaptive
integrators, at a tight tolerance, can refute.
"""

import itertools

import numpy as np
from flows import Steps, runge_kutta
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

CLAIMS = ("rate", "landing", "envelope", "inputs")
#: A violation, as a share, must pass this to count. It is far above the integrator's error.
TOLERANCE = 1e-6
_SCREENED, _CLIMBED, _CHECKED, _CLIMBS, _SAMPLES = 1024, 12, 2, 6, 4
_LOOPS, _LOOP_HORIZONS = 6, 4


class Distances:
    """From the equilibrium of `self.data`."""

    def _wrapped(self, offsets):
        for axis, period in self.data.periods.items():
            offsets[..., axis] -= period * np.round(offsets[..., axis] / period)
        return offsets

    def _norm(self, states):
        norm = self.data.norm
        return np.linalg.norm(self._wrapped(states - self.data.x_star) @ norm.matrix(self.dim).T, norm.order, axis=-1)


class Refuter(Distances):
    """A start is a cell and a point s of a cube: the reading within the cell, then the reading's error, then w.

    `layered` says that `f` has thin ramps in place of jumps. Sliding along one is stiff.
    """

    def __init__(self, policy, f, layered=False):
        data, self.claim, self.f, self.layered = policy.data, policy.certificate, f, layered
        self.data, self.dim, table = data, len(data.x_star), policy.table()
        # The core is the last row.
        self.centers, self.radii = np.vstack([table.centers, data.x_star]), np.vstack([table.radii, data.epsilon])
        self.signals = np.concatenate([table.signals, np.broadcast_to(data.u_star, table.signals[:1].shape)])
        gains = np.zeros((*table.signals.shape, self.dim)) if table.gains is None else table.gains
        self.gains = np.concatenate([gains, 0 * gains[:1]])
        self.steps, self.rates = np.r_[policy.steps, data.default_steps], np.r_[policy.rates, -np.inf]
        self.error, self.push = (
            np.array(v or [0] * self.dim) for v in (self.claim.measurement_error, self.claim.disturbance)
        )
        self.width = self.dim * (3 if self.error.any() or self.push.any() else 1)
        self.substeps = self._substeps()
        if data.discrete:
            self._fixed = self._adaptive = Steps(f, data.x_star, data.epsilon, data.dt).fixed

    def worst(self, rng):
        """The greatest violation found of each claim. Above 0 is a breach."""
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=self.dim)))
        chosen = rng.permutation(len(self.centers))[: _SCREENED // len(corners)]
        cells = np.repeat(chosen, len(corners))
        s = np.c_[np.tile(corners, (len(chosen), 1)), rng.choice([-1.0, 1.0], (len(cells), self.width - self.dim))]
        with np.errstate(all="ignore"):
            best = np.argsort(-self._violations(cells, s, self._fixed)[:3], axis=1)[:, :_CLIMBED]
            cells, s, values = self._climb(cells[best], s[best])
            top = np.argsort(-values, axis=1)[:, :_CHECKED]
            lanes = np.arange(len(top))[:, None], top
            cells, s = cells[lanes].ravel(), s[lanes].reshape(-1, self.width)
            found = self._violations(cells, s, self._adaptive).max(1)
            found[1:3] = np.maximum(found[1:3], self._closed_loop(cells[-_CHECKED:], s[-_CHECKED:], rng))
        swing = np.einsum("nkij,nj->nki", np.abs(self.gains), self.radii)
        low, high = self.data.inputs.lower, self.data.inputs.upper
        found[3] = (np.maximum(self.signals + swing - high, low - self.signals + swing) / (high - low)).max()
        return dict(zip(CLAIMS, found.tolist(), strict=True))

    def _climb(self, cells, s):
        """Projected gradient ascent; row k of `cells` climbs claim k. Gradients are by finite differences."""
        nudges = 1e-5 * np.vstack([np.zeros(self.width), np.eye(self.width)])
        best, best_value, slope = s.copy(), np.full(cells.shape, -np.inf), np.zeros_like(s)
        stride, claim = np.ones((*cells.shape, 1)), np.arange(len(cells))
        for _ in range(_CLIMBS):
            trial = (s[:, :, None] + nudges).reshape(-1, self.width)
            values = self._violations(np.repeat(cells.ravel(), len(nudges)), trial, self._fixed)
            values = values.reshape(-1, *cells.shape, len(nudges))[claim, claim]
            better = values[..., 0] > best_value
            best[better], best_value[better] = s[better], values[..., 0][better]
            slope[better] = np.nan_to_num(values[..., 1:] - values[..., :1], posinf=0, neginf=0)[better]
            stride[~better] /= 3
            slope[slope * best > np.abs(slope) * (1 - 1e-12)] = 0
            s = np.clip(best + stride * slope / (np.abs(slope).max(-1, keepdims=True) + 1e-300), -1, 1)
        return cells, best, best_value

    def _start(self, cells, s):
        """The true state, its reading, and the disturbance."""
        within, misread, pushed = np.split(np.c_[s, np.zeros((len(s), 3 * self.dim - self.width))], 3, axis=1)
        reading = self.centers[cells] + self.radii[cells] * within
        return reading + self.error * misread, reading, self.push * pushed

    def _violations(self, cells, s, integrate):
        """One row per claim, for one signal from each start. A lost trajectory breaks them all."""
        start, reading, w = self._start(cells, s)
        state, first, over = start.copy(), self._norm(start), np.zeros(len(s))
        for knot in range(self.steps[cells].max()):
            rows = np.flatnonzero(self.steps[cells] > knot)
            path = integrate(state[rows], self._input(cells[rows], knot, reading[rows]), w[rows])
            state[rows], over[rows] = path[-1], np.maximum(over[rows], self._over(path, knot, first[rows]))
        rate = np.log(self._norm(state) / first) + self.rates[cells] * self.steps[cells] * self.data.dt
        # The worst reading of a landing is taken to be the one that errs outward.
        landing = self._off_table(state, state + self.error * np.sign(state - self.data.x_star))
        claimed = first <= (self.data.level or np.inf)
        rate = np.where(cells < len(self.centers) - 1, rate, -np.inf)
        rows = rate, np.where(claimed, landing, -np.inf), np.where(claimed, over - 1, -np.inf), np.full(len(s), -np.inf)
        return np.nan_to_num(np.stack(rows), nan=np.inf, posinf=np.inf, neginf=-np.inf)

    def _closed_loop(self, cells, s, rng):
        """The worst landing and envelope over several horizons: from the given starts, the core and the region."""
        data, extra = self.data, np.r_[len(self.centers) - 1, rng.integers(len(self.centers), size=_LOOPS)]
        cells, s = np.r_[cells, extra], np.r_[s, rng.uniform(-1, 1, (len(extra), self.width))]
        state, reading, w = self._start(cells, s)
        keep = self._norm(state) <= (data.level or np.inf)
        state, reading, w, cells = state[keep], reading[keep], w[keep], cells[keep]
        first, played, landing, over = self._norm(state), np.zeros(len(state), int), self._uncovered(rng), 0.0
        for knot in range(_LOOP_HORIZONS * self.signals.shape[1]):
            path = self._adaptive(state, self._input(cells, played, reading), w)
            state, played, over = path[-1], played + 1, np.maximum(over, self._over(path, knot, first).max())
            if not np.isfinite(state).all():
                return np.inf, np.inf
            if (due := played == self.steps[cells]).any():
                reading[due] = state[due] + self.error * rng.choice([-1, 1], state[due].shape)
                landing = max(landing, self._off_table(state[due], reading[due]).max())
                distance = self._distances(reading[due])[:, :-1]
                cells[due], played[due] = np.where(distance.min(1) <= 1, distance.argmin(1), len(self.centers) - 1), 0
        return landing, over - 1

    def _uncovered(self, rng):
        """Without constraints, full coverage is a claim that every state of the region is on the table."""
        if self.claim.coverage < 1 or self.data.constraints:
            return -np.inf
        hull = self.data.region_boxes.hull()
        states = rng.uniform(hull.lower, hull.upper, (256, self.dim))
        states = states[self._norm(states) <= (self.data.level or np.inf)]
        return self._off_table(states, states).max(initial=-np.inf)

    def _input(self, cells, knot, reading):
        offsets = self._wrapped(reading - self.centers[cells])
        return self.signals[cells, knot] + np.einsum("nij,nj->ni", self.gains[cells, knot], offsets)

    def _over(self, path, knot, first):
        times = (knot + np.linspace(0, 1, len(path)))[:, None] * self.data.dt
        envelope = np.maximum(self.claim.gain * np.exp(-self.claim.rate * times) * first, self.claim.offset)
        return (self._norm(path) / envelope).max(0)

    def _off_table(self, states, readings):
        """Positive off the table. On it, the value rises towards the table's edge, which gives ascent a direction."""
        outside = self._distances(readings).min(1) - 1
        low, high = (self.centers - self.radii).min(0), (self.centers + self.radii).max(0)
        edge = np.abs(self._wrapped(readings - (low + high) / 2) / (high - low) * 2).max(-1) - 1
        value = np.where(outside <= 0, np.minimum(edge, 0), outside)
        return value if self.data.level is None else np.maximum(value, self._norm(states) / self.data.level - 1)

    def _distances(self, states):
        return (np.abs(self._wrapped(states[:, None] - self.centers)) / self.radii).max(-1)

    def _substeps(self):
        """Enough for Runge-Kutta to be stable on the fastest mode at the equilibrium, or beside a ramp through it."""
        x, nudge = self.data.x_star + self.layered * self.data.epsilon, 1e-3 * self.data.epsilon
        slopes = (self.f(x + np.diag(nudge), self.data.u_star) - self.f(x, self.data.u_star)) / nudge[:, None]
        return max(_SAMPLES, int(np.abs(np.linalg.eigvals(slopes)).max() * self.data.dt * 0.7) + 1)

    def _fixed(self, x, u, w):
        return runge_kutta(self.f, x, u, w, self.data.dt, self.substeps)

    def _adaptive(self, x, u, w):
        # In units of the core and the knot, so that one tolerance suits every scale.
        origin, unit, dt = self.data.x_star, self.data.epsilon, self.data.dt

        def rates(_, z):
            return ((self.f(origin + unit * z.reshape(x.shape), u) + w) * dt / unit).ravel()

        def slopes(_, z):
            # SciPy's own differences would step over a ramp.
            nudges = 1e-9 * np.tile(np.eye(self.dim), len(x))
            columns = [(rates(0, z + nudge) - rates(0, z - nudge)).reshape(x.shape) / 2e-9 for nudge in nudges]
            return block_diag(*np.stack(columns, -1))

        solver = {"method": "Radau", "jac": slopes} if self.layered else {"method": "DOP853"}
        times = np.linspace(0, 1, 2 * _SAMPLES + 1)
        lost = np.full((len(times), *x.shape), np.nan)
        if not np.isfinite(x).all():
            return lost
        run = solve_ivp(rates, (0, 1), ((x - origin) / unit).ravel(), t_eval=times, rtol=1e-10, atol=1e-10, **solver)
        return origin + unit * run.y.T.reshape(lost.shape) if run.success else lost
