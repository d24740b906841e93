"""The command line's systems and experiments, for use from Python."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import ncp_torch as ncp
from ncp_torch.arrays import positive
from ncp_torch.cli.composition import compose
from ncp_torch.cli.dynamics import system_from
from ncp_torch.cli.schema import SETTING_KEYS
from ncp_torch.cli.user_code import UserCode
from ncp_torch.cli.values import boxes_from, given, numbers, region_from, require_keys
from ncp_torch.errors import InputError
from ncp_torch.geometry.norm import Norm
from ncp_torch.geometry.region import Region
from ncp_torch.synthesis.options import checked_settings

if TYPE_CHECKING:
    from ncp_torch.systems.system import System

_NORM_KEYS, _LQR_KEYS = ("order", "weight"), ("state_cost", "input_cost")


@dataclass(frozen=True)
class Experiment:
    """A problem, ready for `ncp.synthesize(experiment.system, experiment.region, **experiment.options)`.

    Attributes:
        system: The system.
        region: The states to certify.
        options: `rate`, `horizon`, `epsilon`, `norm` and every other keyword of `synthesize`.
    """

    system: System
    region: Region
    options: dict[str, Any]


def load_experiment(name: str | os.PathLike[str], *overrides: str) -> Experiment:
    """What `ncp-torch synthesize experiment=NAME OVERRIDES` would solve.

    Args:
        name: An experiment that `ncp-torch list` shows, or the path of a YAML file.
        overrides: As on the command line, such as "rate=0.2" or "system.params.mass=2".
    """
    return experiment_from(compose("experiment", name, ["progress=false", *overrides]))


def load_system(name: str | os.PathLike[str], *overrides: str) -> System:
    """The system that `system=NAME OVERRIDES` names on the command line.

    Args:
        name: A system that `ncp-torch list` shows, or the path of a YAML file.
        overrides: As on the command line, such as "system.params.mass=2".
    """
    return system_from(compose("system", name, list(overrides))["system"])


def experiment_from(config: dict[str, Any]) -> Experiment:
    """All that can be refused without torch is refused first."""
    options = settings_from(config) | problem_from(config)
    if config["system"]["dynamics"] is not None:
        region = region_from(config["region"], config["system"]["region"])
    code = UserCode()
    system = system_from(config["system"], code)
    from ncp_torch.systems.system import check_policy_size

    check_policy_size(system.state_dim, system.input_dim)
    return Experiment(system, region, options | code.functions(config) | {"norm": norm_from(config["norm"], system)})


def settings_from(config: dict[str, Any]) -> dict[str, Any]:
    settings = {key: config[key] for key in SETTING_KEYS}
    checked_settings(settings)
    return settings


def problem_from(config: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `synthesize` that say what to prove, but for the norm and the functions."""
    problem: dict[str, Any] = {"gains": config["gains"], "feedback": config["feedback"]}
    for key in ("rate", "horizon", "dt"):
        problem[key] = None if config[key] is None else positive(config[key], key)
    for key in ("epsilon", "disturbance", "measurement_error"):
        problem[key] = None if config[key] is None else numbers(config[key], key)
    if isinstance(config["norm"], dict):
        require_keys(config["norm"], _NORM_KEYS + _LQR_KEYS, "norm")
    return problem | boxes_from(config)


def norm_from(value: Any, system: System | None) -> Any:
    """A name stays a name, for the library to check."""
    if not isinstance(value, dict):
        return value
    fields = given(value)
    costs = {key: numbers(fields[key], f"norm.{key}") for key in _LQR_KEYS if key in fields}
    if not costs:
        return Norm(
            fields.get("order", "max"), numbers(fields["weight"], "norm.weight") if "weight" in fields else None
        )
    if len(costs) < len(fields) or system is None:
        raise InputError(
            f"A norm has order and weight, or the LQR costs of a system, got {fields}. Keep one pair of keys."
        )
    return ncp.lqr_norm(system, **costs)
