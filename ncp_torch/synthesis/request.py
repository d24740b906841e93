"""What the user asks of `synthesize`, checked. What was left out stays out, for the method to fill in."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ncp_torch.arrays import Floats, as_vector, positive, show
from ncp_torch.certify.lipschitz.constant import checked_source
from ncp_torch.certify.specification import Specification
from ncp_torch.errors import InputError, InputTypeError, NcpWarning
from ncp_torch.geometry.metric import Metric
from ncp_torch.geometry.norm import Norm
from ncp_torch.geometry.region import Box, Region, as_region, region_boxes
from ncp_torch.policy.constraints import UNCONSTRAINED, Constraints, checked_target
from ncp_torch.policy.laws import FEEDBACK, FIRST_READING_GAINS, OPEN_LOOP, ControlLaw
from ncp_torch.policy.problem_data import LARGEST, ProblemData, checked_epsilon
from ncp_torch.policy.regulator import check_feedback_size
from ncp_torch.settings import METHODS, Settings
from ncp_torch.synthesis.options import checked_settings, require_flag
from ncp_torch.systems.system import System, check_policy_size
from ncp_torch.systems.traced import ConstraintFunction, RunningCost

_FOUND_NORMS = ("scaled", "lqr", "learned")


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `synthesize`. The region need not hold the equilibrium: that is for the method to ask."""

    system: System
    region: Region
    rate: float | None
    horizon: float | None
    epsilon: Floats | None
    norm: Norm | str | None  # a name only for a norm that has to be found
    dt: float | None
    law: ControlLaw
    disturbance: Floats
    measurement_error: Floats
    settings: Settings
    constraints: Constraints = UNCONSTRAINED
    constraint: ConstraintFunction | None = None
    target: Box | None = None
    cost: RunningCost | None = None

    def spec(self, data: ProblemData, rate: float) -> Specification:
        """The specification under the stated constraints and uncertainty."""
        data = replace(data, constraints=self.constraints, target=self.target)
        return Specification(data, rate, self.disturbance, self.measurement_error, self.constraint)


def checked_request(
    system: System,
    region: Region | list[Box],
    rate: Any = None,
    horizon: Any = None,
    epsilon: Any = None,
    *,
    norm: Any = None,
    dt: Any = None,
    gains: Any = False,
    feedback: Any = False,
    disturbance: Any = None,
    measurement_error: Any = None,
    keep_in: Any = None,
    avoid: Any = None,
    constraint: Any = None,
    target: Any = None,
    cost: Any = None,
    **options: Any,
) -> Request:
    """Refuses all that can be refused without running the system."""
    require_system(system)
    check_policy_size(system.state_dim, system.input_dim)
    settings, region = checked_settings(system.suited_options(options)), as_region(region)
    require_flag("gains", gains)
    require_flag("feedback", feedback)
    if feedback:
        require_feedback_possible(system, settings)
    _require_possible(system, settings, horizon, gains)
    asked = {"keep_in=": keep_in, "avoid=": avoid or None, "constraint=": constraint, "target=": target, "cost=": cost}
    asked |= {"System(dt=)": system.discrete or None, "System(parameters=)": system.parameters}
    require_enclosure(system, settings, [name for name, value in asked.items() if value is not None])
    norm = checked_norm(norm)
    boxes = region_boxes(region, Metric(system.chart, norm if isinstance(norm, Norm) else Norm()))
    function = None if constraint is None else ConstraintFunction(constraint, system, boxes)
    constraints = Constraints.checked(keep_in, avoid, system.chart, None if function is None else function.record())
    _warn_of_winding(constraints, system)
    return Request(
        system,
        region,
        None if rate is None else checked_scale(rate, "rate"),
        None if horizon is None else checked_scale(horizon, "horizon"),
        None if epsilon is None else checked_epsilon(epsilon, system.state_dim),
        norm,
        _checked_dt(dt, system),
        FEEDBACK if feedback else FIRST_READING_GAINS if gains else OPEN_LOOP,
        checked_allowance(disturbance, "disturbance", system.state_dim),
        checked_allowance(measurement_error, "measurement_error", system.state_dim),
        settings,
        constraints,
        function,
        checked_target(target, system.chart),
        None if cost is None else RunningCost(cost, system, boxes),
    )


def _warn_of_winding(constraints: Constraints, system: System) -> None:
    if (box := constraints.keep_in) is None:
        return
    wide = np.isfinite(box.upper - box.lower) & (box.upper - box.lower > 1.001 * system.chart.period)
    if len(axes := np.flatnonzero(wide & (system.chart.period > 0))):
        warnings.warn(
            f"keep_in bounds the periodic state {axes[0]} over more than its period, got {box}, so that bound forbids "
            "nothing. To limit winding, leave the state out of the system's periods.",
            NcpWarning,
            stacklevel=6,
        )


def _checked_dt(dt: Any, system: System) -> float | None:
    if system.discrete and dt is not None and checked_scale(dt, "dt") != system.dt:
        raise InputError(f"A map is read at each of its steps, dt={system.dt:g}, got dt={dt}. Leave dt out.")
    return system.dt if system.discrete else None if dt is None else checked_scale(dt, "dt")


def require_enclosure(system: System, settings: Settings, asked: list[str]) -> None:
    """`asked` names what only an enclosure of the flow can serve."""
    if asked and (settings.certificate != "enclosure" or not system.has_equations):
        got = f"certificate={settings.certificate!r}" if system.has_equations else "a black box"
        raise InputError(
            f"{asked[0]} needs the certificate 'enclosure', which is proved from the equations, got {got}. Write f in "
            f"torch and use the default method, or drop {asked[0]}."
        )


def require_system(system: Any) -> None:
    if not isinstance(system, System):
        raise InputTypeError(f"system must be an ncp.System, got {system!r}. Wrap the function: ncp.System(f, ...).")


def require_feedback_possible(system: System, settings: Settings) -> None:
    if not system.has_equations:
        raise InputError(
            "Feedback is proved from the equations, got a black box. Write f in torch as an ncp.System, or drop "
            "feedback=True."
        )
    check_feedback_size(system.input_dim, system.parameters)
    for name, choice in METHODS["default"].items():
        if (given := getattr(settings, name)) != choice:
            raise InputError(
                f"Feedback needs {name}={choice!r}, got {name}={given!r} (method={settings.method!r}). Drop that "
                "setting, or feedback=True."
            )


def _require_possible(system: System, settings: Settings, horizon: Any, gains: Any) -> None:
    """Refuse what the chosen method cannot do."""
    if settings.certificate == "lipschitz":
        checked_source(settings.lipschitz)
    elif settings.tube is not None:
        raise InputError(f"tube={settings.tube!r} is for certificate='lipschitz'. Set that certificate, or drop it.")
    if gains and settings.certificate == "lipschitz":
        raise InputError(
            "The lipschitz certificate holds only where a whole cell plays one signal, got gains=True. Drop the "
            "gains, or use certificate='enclosure'."
        )
    if not system.has_equations and horizon is None:
        raise InputError(
            "A black box needs a horizon, since finding one would take many simulator calls. Pass horizon=, about "
            "the time that it takes to steer any state of the region closer to the equilibrium."
        )


def checked_norm(norm: Any) -> Norm | str | None:
    if not isinstance(norm, Norm | str | int | float | None):
        raise InputTypeError(
            f"norm must be an ncp.Norm or a name, got {norm!r}. For weights use ncp.Norm('max', [...])."
        )
    if norm is None or isinstance(norm, Norm) or (isinstance(norm, str) and norm in _FOUND_NORMS):
        return norm
    try:
        return Norm(norm)
    except InputError:
        raise InputError(
            f"norm must be an ncp.Norm or one of 1, 2, 'max', 'scaled', 'lqr' and 'learned', got {norm!r}. "
            "Choose one of those."
        ) from None


def checked_scale(value: Any, name: str) -> float:
    """A rate or a time that a policy can hold."""
    if not 1 / LARGEST <= positive(value, name) <= LARGEST:
        raise InputError(
            f"{name} must be at most {LARGEST:g} and at least {1 / LARGEST:g}, got {value:g}. Choose one on the "
            "system's own time scale, or leave it out for a default."
        )
    return float(value)


def checked_allowance(value: Any, name: str, state_dim: int) -> Floats:
    bounds = as_vector(0 if value is None else value, name, state_dim)
    if np.any(bounds < 0):
        raise InputError(f"{name} must not be negative, got {show(bounds)}. Give a bound on its size for each state.")
    return bounds
