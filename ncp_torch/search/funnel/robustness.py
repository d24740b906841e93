"""With uncertain parameters: how finely to slice their box, and which regulators are proved to hold all of it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ncp_torch.certify.funnel.certifier import ball_tubes
from ncp_torch.certify.funnel.integrator import FunnelIntegrator
from ncp_torch.geometry.region import Box
from ncp_torch.policy.problem_data import MOST_PIECES, sliced
from ncp_torch.search.funnel.pieces import telling_pieces
from ncp_torch.search.funnel.regulators import Candidate
from ncp_torch.search.funnel.survey import Survey

# A ball this small feels no nonlinearity. The core's signal lasts until its norm is proved to fall to that share.
_SMALL_LEVEL, _SHRUNK = 1e-3, 0.6
# Regulators are followed for this many of their own halving times, up to that many knots.
_HALVINGS, _MOST_KNOTS = 4, 600
# Slices are added until this share of a regulator's rate is proved. Past that many pieces, any rate will do.
_PROVED_SHARE, _AFFORDABLE = 0.92, 64
_REPEATS = 4


def robust_candidates(
    survey: Survey, box: Box, integrator: FunnelIntegrator, candidates: list[Candidate], dt: float
) -> list[Candidate]:
    """Those that shrink a small ball for every parameter, each with the steps, rate and parts of that proof.

    A product of a parameter and a state is not linear, so its error shrinks only with the parameter's range.
    """
    system, regulators = survey.system, [candidate.regulator for candidate in candidates]
    nominal = np.maximum([candidate.rate for candidate in candidates], 1e-300)
    knots = np.minimum([_HALVINGS * candidate.steps for candidate in candidates], _MOST_KNOTS)

    def followed(parts: tuple[int, ...]) -> tuple[float, np.ndarray]:
        """The greatest share of its rate that a regulator keeps, and each one's norms."""
        telling = telling_pieces(survey.graph, system.x_star, system.u_star, sliced(box, parts))
        levels = np.tile([_SMALL_LEVEL, 2 * _SMALL_LEVEL], (len(candidates), 1))
        norms = ball_tubes(integrator.over(telling), system.u_star, regulators, levels, knots).core_norm
        # The difference leaves out the offset of an equilibrium that moves with the parameters.
        norms = np.nan_to_num((norms[1::2] - norms[::2]) / _SMALL_LEVEL, nan=np.inf, posinf=np.inf).clip(1e-9)
        return float(np.max(-np.log(norms[np.arange(len(knots)), knots - 1]) / (knots * dt * nominal))), norms

    parts = (1,) * box.dim
    (share, norms), free = followed(parts), np.flatnonzero(box.lower < box.upper)
    while share < _PROVED_SHARE:
        most = _AFFORDABLE if (norms <= _SHRUNK).any() else MOST_PIECES
        finer = [(*parts[:axis], math.ceil(1.4 * parts[axis]), *parts[axis + 1 :]) for axis in free]
        if not (tried := {more: followed(more) for more in finer if math.prod(more) <= most}):
            break
        gains = {
            more: np.nan_to_num(found[0] - share) / math.log(math.prod(more) / math.prod(parts))
            for more, found in tried.items()
        }
        parts = max(gains, key=lambda more: (gains[more], -math.prod(more)))
        share, norms = tried[parts]
    robust = []
    for candidate, row, last in zip(candidates, norms, knots, strict=True):
        if (row <= _SHRUNK).any():
            steps = max(int((row <= _SHRUNK).argmax()) + 1, candidate.steps)
            rate = min(candidate.rate, -math.log(min(row[last - 1], _SHRUNK)) / (last * dt))
            robust.append(Candidate(replace(candidate.regulator, repeats=_REPEATS), steps, rate, parts))
    return robust
