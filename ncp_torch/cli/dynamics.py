"""From a system's config to an `ncp.System`: binding the parameters of the code that it names."""

from __future__ import annotations

import contextlib
import functools
import inspect
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ncp_torch as ncp
from ncp_torch.arrays import positive
from ncp_torch.cli.user_code import UserCode, loading
from ncp_torch.cli.values import box_from, given, numbers, unknown_key
from ncp_torch.errors import InputError, NcpWarning

if TYPE_CHECKING:
    from ncp_torch.systems.system import System


def system_from(section: dict[str, Any], code: UserCode | None = None) -> System:
    reference = section["dynamics"]
    if reference is None:
        raise InputError(
            "A system with `dynamics` is needed, got none. Pass experiment=NAME or system=NAME (see `ncp-torch list`), "
            "or system=FILE.yaml for your own."
        )
    arguments = system_arguments(section)
    with loading(reference, "dynamics"):
        target = (code or UserCode()).named(reference, "dynamics")
        dynamics = _bound(target, section["params"], reference, uncertain="parameters" in arguments)
    if isinstance(dynamics, ncp.System):
        if repeated := sorted(arguments.keys() - {"name"}):
            raise InputError(
                f"{reference} is a whole system, but its config sets {', '.join(repeated)} too. Remove those keys."
            )
        dynamics.name = arguments.get("name", dynamics.name)
        return dynamics
    for key, example in (("state_dim", "2"), ("inputs", "{lower: [-1], upper: [1]}")):
        if key not in arguments:
            raise InputError(f"A system needs `{key}`, got none. Add a line like `{key}: {example}` to its file.")
    return ncp.System(dynamics, **{"name": reference.replace(":", ".").rpartition(".")[2]} | arguments)


def system_arguments(section: dict[str, Any]) -> dict[str, Any]:
    arguments = given({key: section[key] for key in ("name", "state_dim", "state_names", "input_names")})
    arguments |= {
        key: box_from(section[key], f"system.{key}") for key in ("inputs", "parameters") if given(section[key])
    }
    if section["dt"] is not None:
        arguments["dt"] = positive(section["dt"], "system.dt")
    if point := given(section["equilibrium"]):
        parts = ("state", "input")
        arguments["equilibrium"] = tuple(numbers(point.get(part, 0), f"system.equilibrium.{part}") for part in parts)
    if periods := section["periods"]:
        if not isinstance(periods, dict) or not all(str(axis).isdecimal() for axis in periods):
            raise InputError(f"system.periods must map state indices to periods, got {periods!r}. Write {{0: 2*pi}}.")
        by_axis = {int(axis): period for axis, period in periods.items()}
        if kept := {axis: numbers(period, "system.periods") for axis, period in by_axis.items() if period is not None}:
            arguments["periods"] = kept
    return arguments


def _bound(target: Any, params: dict[str, Any], reference: str, uncertain: bool) -> Any:
    """f(x, u, **params) gets its params bound. A class, or a function of params alone, is called to make f.

    With `uncertain` parameters, it is f(x, u, p, **params).
    """
    from torch import nn

    if isinstance(target, ncp.System) or not callable(target):
        if params:
            raise InputError(f"{reference} takes no params, got {params}. Remove them, or name a function instead.")
        return target
    signature = inspect.signature(target.forward if isinstance(target, nn.Module) else target)
    parameters = list(signature.parameters.values())
    named = [entry for entry in parameters if entry.kind not in (entry.VAR_POSITIONAL, entry.VAR_KEYWORD)]
    unset = [entry.name for entry in named if entry.default is entry.empty and entry.name not in params]
    is_factory = inspect.isclass(target) or (
        not isinstance(target, nn.Module)
        and not any(entry.kind is entry.VAR_POSITIONAL for entry in parameters)
        and (len(named) < 2 or named[0].name not in unset)
    )
    settable = [entry.name for entry in named[0 if is_factory else 3 if uncertain else 2 :]]
    if not any(entry.kind is entry.VAR_KEYWORD for entry in parameters):
        for name in params.keys() - settable:
            raise unknown_key(f"system.params.{name}", settable)
    if missing := [name for name in unset if name in settable]:
        raise InputError(
            f"{reference}{signature} needs {', '.join(missing)}, got params={params}. Add what is missing under "
            "`params`, or give the box of unknown constants p in f(x, u, p) under `parameters`. f takes (x, u) and no "
            "time: the state and the input come first."
        )
    params = {name: _argument(value, signature.parameters.get(name), name) for name, value in params.items()}
    if is_factory:
        return target(**params)
    if params and isinstance(target, nn.Module):
        raise InputError(f"{reference} is a finished module, got params={params}. Name its class, or remove them.")
    return functools.partial(target, **params) if params else target


def _argument(value: Any, parameter: inspect.Parameter | None, name: str) -> Any:
    """Text such as "1.5" or pi/2 is a number, unless the parameter is declared as something else."""
    if isinstance(value, str) and value.startswith("~/"):
        return os.path.expanduser(value)
    if parameter is None:
        return value
    is_text = parameter.annotation in (str, Path, "str", "Path")
    if isinstance(value, int | float) and (is_text or (isinstance(value, bool) and isinstance(parameter.default, str))):
        warnings.warn(
            f"system.params.{name} is declared as text, but was read as {value!r}. Put it in quotes.",
            NcpWarning,
            stacklevel=1,
        )
    if isinstance(value, float) and value.is_integer() and parameter.annotation in (int, "int"):
        return int(value)
    if not isinstance(value, str):
        return value
    if type(parameter.default) in (int, float) or parameter.annotation in (float, int, "float", "int"):
        return numbers(value, f"system.params.{name}")
    if parameter.default is parameter.empty and parameter.annotation is parameter.empty:
        with contextlib.suppress(InputError):
            return numbers(value, name)
    return value
