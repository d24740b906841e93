"""The `lipschitz` certificate, the paper's Theorem 2: one simulated trajectory per cell, and a ball about it.

The ball grows by Gronwall's inequality. The paper is Siegelmann and Mallada, arXiv 2510.03982.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ncp_torch.arrays import ROUNDING, Floats, Ints, Mask
from ncp_torch.certify.base import Bounds, Certifier, CoreProof, require_plain
from ncp_torch.certify.lipschitz.constant import Lipschitz, tube_for
from ncp_torch.certify.lipschitz.enclosed_paths import CrossCheckedCenters, EnclosedCenters
from ncp_torch.certify.lipschitz.paths import MOST_SUBSTEPS, Centers, Paths, SimulatedCenters
from ncp_torch.certify.lipschitz.probes import MOST_PIECES, broken_period, chosen_pieces, detour
from ncp_torch.certify.specification import Specification
from ncp_torch.errors import InputError, PolicyFileError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.laws import OPEN_LOOP
from ncp_torch.policy.policy import Policy
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.systems.system import System


class LipschitzCertifier(Certifier):
    """A black box is stopped `pieces` times a knot. Traced dynamics are enclosed or, without `enclose`, test RK4.

    With `repeatable`, bounds leave room for a simulator whose next run errs the other way, so `verify` passes.
    """

    kind = "lipschitz"

    def __init__(
        self,
        system: System,
        spec: Specification,
        constant: Lipschitz,
        substeps: int,
        repeatable: bool = False,
        pieces: int = 1,
        enclose: bool = True,
    ) -> None:
        require_plain(spec)
        self.system, self.spec, self.constant, self.pieces = system, spec, constant, pieces
        self.error_weight = 3 if repeatable and not system.has_equations else 1
        simulated = SimulatedCenters(system, spec.data, substeps if system.has_equations else pieces)
        self.centers: Centers = simulated
        if enclosed := EnclosedCenters.of(system, spec.data, substeps):
            self.centers = enclosed if enclose else CrossCheckedCenters(simulated, enclosed)
        self.enclosed = self.centers is enclosed
        self.parameters = constant.to_json() | {"substeps": substeps, "pieces": pieces, "enclosed": self.enclosed}
        self.assumptions = (constant.assumption(system), *self.centers.assumptions)

    @staticmethod
    def probed(system: System, spec: Specification, constant: Lipschitz, substeps: int) -> LipschitzCertifier:
        """The certifier for a new policy. A plant that a probe shows to break an assumption is refused."""
        _require_periods(system, spec.data, constant.tube)
        pieces = chosen_pieces(system, spec.data, constant.tube)
        return LipschitzCertifier(system, spec, constant, substeps, repeatable=True, pieces=pieces)

    @staticmethod
    def of(policy: Policy, system: System, spec: Specification) -> LipschitzCertifier:
        """The certifier that a policy names. If `spec` has another region, L is found again on a tube for both."""
        stored: dict[str, Any] = policy.certificate.parameters
        constant, substeps = Lipschitz.from_json(stored, policy.data), stored.get("substeps")
        if not isinstance(substeps, int) or substeps not in range(2, MOST_SUBSTEPS + 1, 2):
            raise PolicyFileError(
                f"A lipschitz certificate must store an even number of substeps up to {MOST_SUBSTEPS}, got "
                f"{substeps!r}. Use the file as it was written."
            )
        pieces, enclose = stored.get("pieces", 1), stored.get("enclosed", False)
        if not isinstance(pieces, int) or pieces not in range(1, MOST_PIECES + 1) or not isinstance(enclose, bool):
            raise PolicyFileError(
                f"A lipschitz certificate must store 1 to {MOST_PIECES} pieces and whether it is enclosed, got "
                f"{pieces!r} and {enclose!r}. Use the file as it was written."
            )
        if spec.data.region.to_json() != policy.data.region.to_json():
            tube = Boxes.join(constant.tube, tube_for(system, spec, policy.signals.shape[1], substeps)).hull()
            asked = constant.value if constant.source == "given" else constant.source
            wider = Lipschitz.found(system, spec.data, tube, asked)
            _require_periods(system, spec.data, tube)
            # The old cells hold for the old L only, so it stays if it can be established on the wider tube.
            kept = Lipschitz(constant.value, constant.source, tube)
            constant = wider if kept.failures(system, spec.data) else kept
            if detour(system, spec.data, tube, pieces):
                pieces = chosen_pieces(system, spec.data, tube)
        return LipschitzCertifier(system, spec, constant, substeps, pieces=pieces, enclose=enclose)

    def refuted(self) -> list[str]:
        """The assumptions that do not stand up to their tests."""
        system, data, tube = self.system, self.spec.data, self.constant.tube
        failures = self.constant.failures(system, data)
        if broken := broken_period(system, data, tube):
            failures.append(f"periods: {broken}.")
        if found := detour(system, data, tube, self.pieces):
            failures.append(f"between knots: {found}.")
        return failures

    def proved_and_assumed(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Its premises, as those that are proved once `refuted` finds nothing, and the rest."""
        constant, *others = self.assumptions
        paths = ("The simulation's error is enclosed, at the knots and between them.",) if self.enclosed else ()
        return ((constant, *paths), tuple(others)) if self.constant.source == "interval" else (paths, self.assumptions)

    def bound(self, table: CellTable, steps: Ints | None = None) -> Bounds:
        spec, metric, knots = self.spec, self.spec.data.metric, table.signals.shape[1]
        radii = spec.padded(table.centers, table.radii)
        floor = metric.floor(table.centers, radii)[:, None]
        # L says nothing of how states part under different inputs, so a signal with gains has no bound.
        playable = np.logical_and.accumulate(spec.admissible(table), axis=1).sum(1) * (table.law == OPEN_LOOP)
        paths, spread, highest = self._followed(
            table, radii, playable if steps is None else np.minimum(steps, playable)
        )
        with np.errstate(all="ignore"):
            norms, growth = metric(paths.ends), spec.growth(spec.data.dt * np.arange(1, knots + 1))
            contraction = (norms + spread) / floor * (1 + ROUNDING)
            overshoot = np.maximum.accumulate(highest / floor * growth * (1 + ROUNDING), axis=1)
            landing = Boxes.around(paths.ends, spread[..., None] * metric.reach * (1 + 1e-9))
            # The ball's radius ignores all but the widest axis, so splitting is guided by a smoother measure.
            widths = radii * np.linalg.norm(metric.weight, axis=0)
            size = spread * (widths.sum(-1) / widths.max(-1))[:, None]
            inside = np.logical_and.accumulate(self._in_tube(Boxes(paths.ends, paths.ends)), axis=1)
            center_contraction = np.where(inside & np.isfinite(spread), norms / metric(table.centers)[:, None], np.inf)
            proved = np.isfinite(overshoot + contraction)
        contraction, overshoot, allowance, size = (
            np.where(proved, column, np.inf) for column in (contraction, overshoot, spread, size)
        )
        return Bounds(contraction, overshoot, landing.lower, landing.upper, center_contraction, allowance, size)

    def core(self) -> CoreProof:
        return self._core

    @functools.cached_property
    def _core(self) -> CoreProof:
        data = self.spec.data
        table = CellTable(data.x_star[None], data.epsilon[None], np.tile(data.u_star, (1, data.default_steps, 1)))
        radii = self.spec.padded(table.centers, table.radii)
        paths, spread, highest = self._followed(table, radii, np.array([data.default_steps]))
        landing = Boxes.around(paths.ends[:, -1], spread[:, -1:] * data.metric.reach * (1 + 1e-9))
        return CoreProof(float(highest.max()) if np.isfinite(highest).all() else math.inf, landing)

    def _followed(self, table: CellTable, radii: Floats, steps: Ints) -> tuple[Paths, Floats, Floats]:
        """Per cell and knot: the radius of the ball about the centre's end state, and a bound on n during the knot.

        The second is infinite where the ball may leave the tube.
        """
        data, metric, constant = self.spec.data, self.spec.data.metric, self.constant.value
        paths = self.centers(table, steps)
        times = data.dt * np.arange(table.signals.shape[1] + 1)
        with np.errstate(all="ignore"):
            # Gronwall's bound for the radius r and the disturbance w: r exp(L t) + w (exp(L t) - 1) / L.
            pushed = metric.box_length(self.spec.disturbance) * (
                np.expm1(constant * times) / constant if abs(constant) > 1e-100 else times
            )
            balls = (metric.box_length(radii)[:, None] * np.exp(constant * times) + pushed) * (1 + 1e-12)
            error = self.error_weight * paths.error + ROUNDING * metric.box_length(np.abs(paths.ends))
            # Another run's errors would move the chords' middles and lengths too.
            widest = np.maximum(balls[:, :-1], balls[:, 1:]) + error * (2 * self.error_weight - 1)
            swept = Boxes(paths.lower, paths.upper).grow(widest[..., None] * metric.reach * (1 + 1e-9))
            return paths, balls[:, 1:] + error, np.where(self._in_tube(swept), paths.highest + widest, np.inf)

    def _in_tube(self, boxes: Boxes) -> Mask:
        tube, periodic = self.constant.tube, self.spec.data.chart.period > 0
        return boxes.within(Boxes(np.where(periodic, -np.inf, tube.lower), np.where(periodic, np.inf, tube.upper)))


def _require_periods(system: System, data: ProblemData, tube: Boxes) -> None:
    if broken := broken_period(system, data, tube):
        loose = "" if system.has_equations else ", or state a looser accuracy"
        raise InputError(
            f"The dynamics must repeat along a periodic state, but {broken}. Correct that period or drop it{loose}."
        )
