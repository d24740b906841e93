"""Linear-quadratic designs on the linearisation at the equilibrium.

See Anderson and Moore, "Optimal Control: Linear Quadratic Methods", 1990.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from ncp_torch.arrays import Floats, as_vector
from ncp_torch.errors import InputError
from ncp_torch.geometry.norm import Norm
from ncp_torch.systems.system import System


def lqr_norm(system: System, state_cost: object = 1.0, input_cost: object = 1.0) -> Norm:
    """The 2-norm `sqrt(z' P z / P[0, 0])`, for the Riccati solution P of the linearisation.

    For a map the equation is the discrete one. Parameters are at the middle of their box. A norm may not couple a
    periodic state with another, so those entries of P are set to zero.

    Args:
        system: The system.
        state_cost: The diagonal of Q, or one number for all of it.
        input_cost: The diagonal of R, or one number for all of it.
    """
    q, r = as_vector(state_cost, "state_cost", system.state_dim), as_vector(input_cost, "input_cost", system.input_dim)
    if min(q.min(), r.min()) <= 0:
        raise InputError(f"LQR costs must be above 0, got {q.tolist()} and {r.tolist()}. Choose positive costs.")
    try:
        if system.discrete and system.dt:
            riccati = scipy.linalg.solve_discrete_are(*discretised(system, system.dt), np.diag(q), np.diag(r))
        else:
            riccati = scipy.linalg.solve_continuous_are(*system.jacobians(), np.diag(q), np.diag(r))
        periodic = system.chart.period > 0
        riccati[(periodic[:, None] | periodic) & ~np.eye(system.state_dim, dtype=bool)] = 0
        return Norm(2, np.linalg.cholesky(riccati / riccati[0, 0]).T)
    except np.linalg.LinAlgError:
        raise InputError(
            f"An LQR norm needs a stabilisable linearisation, which {system.name} lacks. Use the max norm or a 2-norm."
        ) from None


def unreachable_modes(system: System, extent: Floats) -> list[tuple[complex, Any]]:
    """The modes of the linearisation that no input acts on, the least stable first.

    Each is an eigenvalue and a left eigenvector, for states in units of `extent`. A map's eigenvalue is given as
    that of a flow with the same samples.
    """
    a, b = system.jacobians()
    a, b = a * extent / extent[:, None], b * (system.inputs.upper - system.inputs.lower) / extent[:, None]
    # The staircase form: unlike a test of each eigenvector, it copes with repeated eigenvalues.
    unreached, pushes, size = np.eye(len(a)), b, np.abs(b).max()
    while unreached.shape[1]:
        basis, singular, _ = np.linalg.svd(unreached.T @ pushes)
        if not (rank := int((singular > 1e-8 * size).sum())):
            values, vectors = np.linalg.eig(unreached.T @ a.T @ unreached)
            if system.discrete and system.dt:
                values = np.log(1 + system.dt * values + 1e-300j) / system.dt
            return [(values[index], unreached @ vectors[:, index]) for index in np.argsort(-values.real)]
        unreached, pushes, size = unreached @ basis[:, rank:], a @ unreached @ basis[:, :rank], np.abs(a).max()
    return []


def discretised(system: System, dt: float) -> tuple[Floats, Floats]:
    """The linearisation over one held input."""
    a, b = system.jacobians()
    held = np.block([[a, b], [np.zeros((b.shape[1], sum(b.shape)))]])
    if system.discrete and system.dt:
        whole = np.linalg.matrix_power(np.eye(len(held)) + system.dt * held, system.steps_in(dt))
    else:
        whole = scipy.linalg.expm(dt * held)
    return whole[: len(a), : len(a)], whole[: len(a), len(a) :]


def riccati_gains(a: Floats, b: Floats, running: Floats, final: Floats, effort: Floats, steps: int) -> Floats:
    """The gains (steps, m, d) of the finite-horizon regulator, which exist even where the stationary one does not."""
    cost, gains = final, []
    with np.errstate(all="ignore"):
        for _ in range(steps):
            try:
                gain = np.linalg.solve(effort + b.T @ cost @ b, b.T @ cost @ a)
            except np.linalg.LinAlgError:
                gain = np.zeros_like(b.T)
            closed = a - b @ gain
            cost = running + gain.T @ effort @ gain + closed.T @ cost @ closed
            gains.append(gain)
    return np.nan_to_num(np.array(gains[::-1]), nan=0, posinf=0, neginf=0)
