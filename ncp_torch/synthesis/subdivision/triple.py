"""One cell that the user supplies, judged by the conditions of the paper's Theorem 4."""

from __future__ import annotations

from typing import Any

import numpy as np

from ncp_torch.arrays import as_floats, as_vector, show
from ncp_torch.certify.base import Certifier, proved_rates
from ncp_torch.certify.invariance.covered_set import CoveredSet, landing_norms
from ncp_torch.certify.invariance.guarantee import assess, certified_policy, single_growth
from ncp_torch.errors import InputError, NotCertifiedError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.index import CellIndex
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.policy import Policy
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.synthesis.subdivision.frontier import ProvedCells


def checked_triple(data: ProblemData, center: Any, radius: Any, signal: Any) -> CellTable:
    dim, width = len(data.x_star), len(data.u_star)
    middle, radii = as_vector(center, "The cell's center", dim), as_vector(radius, "The cell's radius", dim)
    if np.any(radii <= 1e-9 * np.abs(middle)):
        raise InputError(f"The cell's radius must be above 0, got {show(radii)}. Give it a width along every axis.")
    knots = as_floats(signal, "The cell's signal")
    knots = knots[:, None] if knots.ndim == 1 and width == 1 else knots
    if knots.ndim != 2 or knots.shape[1] != width or not len(knots):
        raise InputError(f"The cell's signal must have shape (k, {width}), got {knots.shape}. Give one row per knot.")
    outside = ~np.all((data.inputs.lower <= knots) & (knots <= data.inputs.upper), axis=-1)
    if outside.any():
        raise InputError(
            f"The cell's signal must stay within the input bounds {data.inputs}, got {show(knots[outside][0])} at "
            f"knot {outside.argmax()}. Clip it."
        )
    return CellTable(middle[None], radii[None], knots[None])


def with_triple(certifier: Certifier, old: ProvedCells, triple: CellTable, hops: int, old_hops: int) -> Policy:
    spec, data, steps = certifier.spec, certifier.spec.data, np.array([triple.signals.shape[1]])
    require_outside(data, old.table, triple)
    knots = max(old.table.signals.shape[1], int(steps[0]))
    table, triple = (part.padded(knots, data.u_star, old.table.law) for part in (old.table, triple))
    proof = certifier.prove(triple, steps)
    if not np.isfinite(proof.contraction[0]):
        if certifier.blocked(triple, steps)[0]:
            raise NotCertifiedError(
                "The cell is refused: it, or its path, may break a constraint. Try a smaller radius or another signal."
            )
        raise NotCertifiedError("The cell is refused: its flow has no bound. Try a smaller radius or a shorter signal.")
    norms = landing_norms(spec, triple.centers, triple.radii, proof.contraction)
    if not CoveredSet.under(spec, table.boxes).holds(proof.landings, norms)[0]:
        raise NotCertifiedError(
            f"The cell is refused by condition 1, feasibility: it lands between {show(proof.lower)} and "
            f"{show(proof.upper)}, not all on the certified set. Try a smaller radius or another signal."
        )
    cells = old.replace(table=table).join(ProvedCells(triple, proof, proved_rates(proof.contraction, steps * data.dt)))
    verdict = assess(spec, cells.table, cells.proofs, certifier.core(), max(hops, old_hops))
    if not verdict.sound or verdict.hops[-1] > hops:
        raise NotCertifiedError(
            f"The cell is refused by condition 2a, direct decrease (exp(rate t) n(end) / n(start) may be "
            f"{single_growth(spec, proof)[0]:.4g}, above 1), and by 2b, bootstrapping (no chain of up to {hops} "
            "signals makes up for that). Try a smaller radius or another signal."
        )
    return certified_policy(certifier, cells.table, cells.proofs, verdict, cells.rates)


def require_outside(data: ProblemData, table: CellTable, triple: CellTable) -> None:
    """Faces may touch. An overlap would take states from old cells, or from the core."""
    centers, radii = np.r_[table.centers, data.x_star[None]], np.r_[table.radii, data.epsilon[None]]
    for _, near in CellIndex(centers, radii, data.chart).pairs(Boxes.around(triple.centers, triple.radii)):
        depth = radii[near] + triple.radii - np.abs(data.chart.wrap(centers[near] - triple.centers))
        for row in near[np.all(depth > 1e-9 * (np.abs(triple.centers) + triple.radii), axis=-1)]:
            raise NotCertifiedError(
                f"The cell is refused because it must lie outside the certified set, but it overlaps "
                f"{'the core' if row == len(table) else f'cell {row}'} at {show(centers[row])}. Move or shrink it."
            )
