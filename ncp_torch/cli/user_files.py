"""`system=FILE.yaml` and `experiment=FILE.yaml`: a user's own file becomes one more choice of that config group."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from ncp_torch.cli import schema
from ncp_torch.cli.overrides import parsed, respelt
from ncp_torch.cli.schema import SYSTEM_KEYS
from ncp_torch.cli.user_code import split_reference
from ncp_torch.cli.values import FORMS, displaced, given, unknown_key
from ncp_torch.cli.yaml_file import read_yaml
from ncp_torch.errors import InputError
from ncp_torch.files import user_path

_GROUPS, _SUFFIXES = ("system", "experiment"), (".yaml", ".yml")
_REMOVABLE_KEYS = ("periods", "state_names", "input_names", "dt")
_RUN_KEYS = [field.name for field in dataclasses.fields(schema.Config)]


def with_user_files(overrides: Sequence[str], sweep: bool = False) -> list[str]:
    """The overrides, with each file replaced by the name that Hydra now knows it by, and the others respelt."""
    rewritten = []
    for override in overrides:
        group, _, text = override.lstrip("+").partition("=")
        if group in _GROUPS and not text.startswith("{"):
            names = _listed(text)
            choices = [choice_for(group, name) for name in names]
            override = f"{group}={text if choices == names else ','.join(choices)}"
        else:
            override = respelt(override, sweep)
        rewritten.append(override)
    return rewritten


def typed_names(overrides: Sequence[str]) -> dict[str, str]:
    """From each choice that `with_user_files` makes up, back to the file as the user named it."""
    parts = (override.lstrip("+").partition("=") for override in overrides)
    files = [(group, name) for group, _, text in parts if group in _GROUPS for name in _listed(text)]
    return {f"{group}={_choice_name(user_path(name))}": f"{group}={name}" for group, name in files}


def _listed(text: str) -> list[str]:
    if Path(text).suffix.lower() in _SUFFIXES and os.path.isfile(user_path(text)):
        return [text]
    if (override := parsed(text)) is None:
        return text.split(",")
    if override.is_choice_sweep():
        return [str(getattr(value, "text", value)) for value in override.sweep_iterator()]
    return [text if override.is_sweep_override() else str(override.value())]


def choice_for(group: str, name: str) -> str:
    """The name of a shipped config as it is, or a new name under which the file `name` is stored."""
    path = user_path(name)
    if path.suffix.lower() not in _SUFFIXES:
        return name
    try:
        node = _as_config(read_yaml(path), path, group)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    ConfigStore.instance().store(group=group, name=_choice_name(path), node=node, package="_global_")
    return _choice_name(path)


def _choice_name(path: Path) -> str:
    """Unlike any shipped name, and a plain word to Hydra whatever the path holds."""
    return f"{re.sub('[^A-Za-z]', '_', path.stem)}_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:8]}"


def _as_config(fields: dict[str, Any], path: Path, group: str) -> dict[str, Any]:
    """A file may hold a system's keys, at the top or under `system`, and any key of a run beside them."""
    defaults, system = _defaults(fields.pop("defaults", None)), fields.pop("system", None)
    if group == "system" and (defaults or isinstance(system, str)):
        raise InputError(f"A file that builds on other configs is an experiment. Pass it as experiment={path}.")
    if isinstance(system, str):
        beside = path.parent / system
        defaults.append({"override /system": choice_for("system", str(beside) if beside.is_file() else system)})
    if system is None or isinstance(system, str):
        system = {}
    if not isinstance(system, dict):
        raise InputError(f"system must be a name or a mapping, got {system!r}. Write `system: pendulum`, or its keys.")
    for key in list(fields):
        if key not in SYSTEM_KEYS + _RUN_KEYS and key != "hydra":
            raise unknown_key(str(key), SYSTEM_KEYS + _RUN_KEYS)
        if key in SYSTEM_KEYS and (key != "region" or (group == "system" and "region" not in system)):
            if key in system:
                raise InputError(f"{key} must be set once, got it both at the top and under `system`. Remove one.")
            system[key] = fields.pop(key)
    system = {key: value for key, value in system.items() if value is not None or key in _REMOVABLE_KEYS}
    if system.get("periods") in ({}, []):
        # Merged into the periods of a shipped system, an empty mapping would change nothing.
        system["periods"] = None
    for section in FORMS:
        if isinstance(fields.get(section), dict):
            fields[section] = displaced(section, given(fields[section])) | fields[section]
    if isinstance(system.get("dynamics"), str):
        system["dynamics"] = _anchored(system["dynamics"], path.resolve().parent, "dynamics")
        system.setdefault("name", path.stem.replace("${", r"\${"))
    for key in schema.FUNCTION_KEYS:
        if isinstance(fields.get(key), str):
            fields[key] = _anchored(fields[key], path.resolve().parent, key)
    config = {key: value for key, value in fields.items() if value is not None or key not in ("hydra", "trainer")}
    config["system"] = system
    _check_types({key: value for key, value in config.items() if key != "hydra"})
    return config | ({"defaults": defaults} if defaults else {})


def _defaults(value: Any) -> list[Any]:
    """Hydra's list of the configs to build on. One of them may stand without the list."""
    entries = [entry for entry in (value if isinstance(value, list) else [value]) if entry not in (None, "", {})]
    if not all(isinstance(entry, str) or (isinstance(entry, dict) and len(entry) == 1) for entry in entries):
        raise InputError(f"defaults must list configs to build on, got {value!r}. Write `defaults: [pendulum]`.")
    return [] if entries == ["_self_"] else entries


def _anchored(reference: str, folder: Path, key: str) -> str:
    """Code beside the YAML file is found from any working directory."""
    module, _, name = reference.replace(":", ".").rpartition(".")
    file, name = split_reference(reference, key) or (f"{module.replace('.', '/')}.py", name)
    found = next((base / file for base in (folder, Path.cwd()) if (base / file).is_file()), None)
    return reference if found is None else f"{found}:{name}".replace("${", r"\${")


def _check_types(config: dict[str, Any]) -> None:
    """Hydra would find the same faults, but not say which file has them."""
    try:
        OmegaConf.merge(OmegaConf.structured(schema.Config), config)
    except (ConfigKeyError, ConfigAttributeError) as error:
        known = [field.name for field in dataclasses.fields(error.object_type)]  # type: ignore[arg-type]
        raise unknown_key(str(error.full_key), known) from error
    except (OmegaConfBaseException, TypeError, OverflowError) as error:
        key = getattr(error, "full_key", None) or "A value"
        raise InputError(f"{key} is of the wrong kind: {str(error).splitlines()[0]}. Correct it.") from error
