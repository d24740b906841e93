"""Which regulator becomes the core at a given `dt`, with more effort where uncertainty keeps pushing the state out."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.certify.funnel.integrator import FunnelIntegrator
from ncp_torch.errors import InputError
from ncp_torch.policy.problem_data import sliced
from ncp_torch.search.funnel.pieces import telling_pieces
from ncp_torch.search.funnel.regulators import (
    FIT,
    Candidate,
    LinearModel,
    best_core,
    candidates_for,
    costed_candidates,
    serves_for,
)
from ncp_torch.search.funnel.robustness import robust_candidates
from ncp_torch.search.funnel.survey import Survey
from ncp_torch.systems.pushes import parameter_pushes

# Funnels need room to land: the core's floor should be at most this share of its level.
_ROOMY = 0.45
# Further tries play signals this many times as long, up to that many knots, and prove that many plays at once.
_PATIENCE, _MOST_STEPS, _REPEATS = 3, 600, 2
# Their laws are faster by this many of the plain one's rates, and the parameters are in that many pieces.
_HASTE, _FINE, _FINEST = 2, 16, 64
# Where parameters move the equilibrium, balls are also stretched that way, by these factors.
_STRETCHES = (3.0, 8.0)


@dataclass(frozen=True)
class CoreChoice:
    """`integrator_for` takes whether to allow for the disturbance and the measurement error."""

    survey: Survey
    linear: LinearModel
    dt: float
    rate: float | None
    integrator_for: Callable[[bool], FunnelIntegrator]

    def best(self) -> Candidate | None:
        """None if no regulator is proved to hold a ball."""
        found: list[Candidate] = []
        for candidates in self._tries(found):
            if core := self._proved(candidates):
                found.append(core)
                if self._faults(core) == (False, FIT):
                    break
        return self._costed(min(found, key=self._faults)) if found else None

    @functools.cached_property
    def _disturbed(self) -> FunnelIntegrator:
        return self.integrator_for(True)

    @functools.cached_property
    def _undisturbed(self) -> FunnelIntegrator:
        return self.integrator_for(False)

    @functools.cached_property
    def _pushes(self) -> Floats:
        """Those that are more than rounding."""
        pushes = np.concatenate(parameter_pushes(self.survey.system))
        return pushes[np.abs(pushes / self.linear.scale).max(-1) > 1e-6 * self.linear.rate]

    @property
    def _aim(self) -> Floats | None:
        """Half-widths about x* that the loop should end well within: the target or, if it is pushed, the region."""
        if self.survey.target is None and len(self._pushes):
            return self.survey.extent
        return self.survey.target

    def _faults(self, core: Candidate) -> tuple[bool, float]:
        """Whether funnels lack room to land, and how much of the aim the floor takes, if that is too much."""
        misfit = 0.0 if self._aim is None else core.floor * float((core.regulator.half_widths / self._aim).max())
        return core.floor > _ROOMY, max(misfit, FIT)

    def _tries(self, found: list[Candidate]) -> Iterator[list[Candidate]]:
        """A steady push leaves a floor. A longer signal, a stiffer law and finer pieces each lower its bound."""
        plain = self._candidates(0)
        yield plain
        uncertain = self.survey.system.parameters is not None
        noisy = self._disturbed.disturbance.any() or self._disturbed.misreading.any()
        # Noise alone keeps the first core: a stored checkpoint resumes only with the core that it was made for.
        if uncertain or (noisy and self.survey.target is not None):
            yield self._patient(plain, _FINE)
            stiff = functools.cache(lambda: self._candidates(_HASTE))
            for pieces in (_FINE, _FINEST) if uncertain else (_FINE,):
                # Stiff laws and many pieces make cells dearer, which a lower offset alone is not worth.
                if self.survey.target is not None or all(core.floor > _ROOMY for core in found):
                    yield self._patient(stiff(), pieces)

    def _candidates(self, haste: float) -> list[Candidate]:
        candidates = candidates_for(self.linear, self.dt, (self.rate or 0) + haste * self.linear.rate)
        if (box := self.survey.system.parameters) is None or not candidates:
            return candidates
        if len(self._pushes):
            for candidate, factor in itertools.product(tuple(candidates), _STRETCHES):
                with contextlib.suppress(np.linalg.LinAlgError, ValueError, InputError):
                    candidates.append(self.linear.stretched(candidate.regulator, self.dt, self._pushes, factor))
        return robust_candidates(self.survey, box, self._undisturbed, candidates, self.dt)

    def _patient(self, candidates: list[Candidate], pieces: int) -> list[Candidate]:
        """With longer signals, and the parameters cut into up to that many pieces."""
        parts = list(candidates[0].parts) if candidates else []
        if parts and (box := self.survey.system.parameters) is not None:
            free = np.flatnonzero(box.lower < box.upper).tolist()
            while free and 2 * math.prod(parts) <= pieces:
                parts[min(free, key=parts.__getitem__)] *= 2
        return [
            replace(
                candidate,
                regulator=replace(candidate.regulator, repeats=_REPEATS),
                steps=max(min(_PATIENCE * candidate.steps, _MOST_STEPS), candidate.steps),
                parts=tuple(parts),
            )
            for candidate in candidates
        ]

    def _proved(self, candidates: list[Candidate]) -> Candidate | None:
        survey, system, integrator = self.survey, self.survey.system, self._disturbed
        if system.parameters is not None and candidates:
            integrator = integrator.over(sliced(system.parameters, candidates[0].parts))
        telling = telling_pieces(survey.graph, system.x_star, system.u_star, integrator.pieces)
        return best_core(integrator, telling, system, self.linear, candidates, self._aim)

    def _costed(self, plain: Candidate) -> Candidate:
        """The cost's own regulator, if it serves nearly as well."""
        survey = self.survey
        if survey.cost and survey.system.parameters is None and survey.target is None:
            for candidate in costed_candidates(self.linear, self.dt, self.rate, survey.cost):
                if (core := self._proved([candidate])) and serves_for(core, plain):
                    return core
        return plain
