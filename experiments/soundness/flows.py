"""The plant over one knot of held input and disturbance, for the refuters."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

_EPSILON = np.finfo(float).eps
_SAMPLES = 4


def runge_kutta(f, x, u, w, dt, substeps):
    h, path = dt / substeps, [x]
    for _ in range(substeps):
        k1 = f(x, u) + w
        k2 = f(x + h / 2 * k1, u) + w
        k3 = f(x + h / 2 * k2, u) + w
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, u) + w)
        path.append(x)
    return np.stack(path)


class Flows:
    """Each method returns states (samples, n, d), evenly spaced from the knot's start to its end.

    `layered` says that `f` has thin ramps in place of jumps. Sliding along one is stiff.
    """

    #: The samples that lie within the knot.
    during = slice(None)

    def __init__(self, f, x_star, u_star, unit, dt, layered, samples=_SAMPLES):
        self.f, self.x_star, self.unit, self.dt, self.layered, self.samples = f, x_star, unit, dt, layered, samples
        self.rounding = _EPSILON * (np.abs(x_star) + unit)
        #: What rounding, or a ramp's width, can add to a state. A breach has to be larger.
        self.blur = 64 * self.rounding + 1e-6 * layered * unit
        x, nudge = x_star + 0.05 * unit, 1e-4 * unit
        slopes = (f(x + np.diag(nudge), np.tile(u_star, (len(x), 1))) - f(x, u_star)) / nudge[:, None]
        self.substeps = max(samples // 2, int(np.abs(np.linalg.eigvals(slopes)).max() * dt * 0.7) + 1)

    def fixed(self, x, u, w):
        """Runge-Kutta, with enough steps to be stable on the fastest mode."""
        return runge_kutta(self.f, x, u, w, self.dt, self.substeps)

    def adaptive(self, x, u, w):
        """SciPy, at a tolerance that follows each state's distance from x*. NaN where a solution is lost."""
        path = np.full((self.samples + 1, *x.shape), np.nan)
        if len(rows := np.flatnonzero(np.isfinite(x).all(-1))):
            moves = self._moves(x[rows], u[rows], w[rows])
            if moves is not None:
                path[:, rows] = x[rows] + moves
            elif len(rows) > 1:
                path[:, rows] = np.concatenate([self.adaptive(x[[i]], u[[i]], w[[i]]) for i in rows], axis=1)
        return path

    def _moves(self, x, u, w):
        unit, dim = self.unit, len(self.unit)

        def rates(_, z):
            return ((self.f(x + unit * z.reshape(x.shape), u) + w) * self.dt / unit).ravel()

        def slopes(_, z):
            # SciPy's own differences would step over a ramp.
            nudges = 1e-9 * np.tile(np.eye(dim), len(x))
            columns = [(rates(0, z + nudge) - rates(0, z - nudge)).reshape(x.shape) / 2e-9 for nudge in nudges]
            return block_diag(*np.stack(columns, -1))

        distance = np.minimum(np.abs((x - self.x_star) / unit).max(-1, keepdims=True), 1)
        error = (1e-11 * distance + self.rounding / unit + 1e-9 * self.layered).ravel()
        solver = (
            {"method": "Radau", "jac": slopes, "rtol": 1e-7} if self.layered else {"method": "DOP853", "rtol": 1e-10}
        )
        times = np.linspace(0, 1, self.samples + 1)
        run = solve_ivp(rates, (0, 1), np.zeros(x.size), t_eval=times, atol=error, first_step=1, **solver)
        return unit * run.y.T.reshape(-1, *x.shape) if run.success else None


class Steps:
    """The same for the map x + dt f(x, u), which has no path between its samples and needs no integrator."""

    during = slice(1)

    def __init__(self, f, x_star, unit, dt):
        self.f, self.dt, self.blur = f, dt, 64 * _EPSILON * (np.abs(x_star) + unit)

    def fixed(self, x, u, w):
        return np.stack([x, x + self.dt * self.f(x, u) + w])

    adaptive = fixed


def flows_of(data, f, unit, layered=False, samples=_SAMPLES):
    if data.discrete:
        return Steps(f, data.x_star, unit, data.dt)
    return Flows(f, data.x_star, data.u_star, unit, data.dt, layered, samples)
