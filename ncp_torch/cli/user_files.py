"""`system=FILE.yaml` and `experiment=FILE.yaml`: a user's own file becomes one more choice of that config group."""

from __future__ import annotations

import dataclasses
import hashlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from ncp_torch.cli import schema
from ncp_torch.cli.dynamics import split_reference
from ncp_torch.cli.values import unknown_key
from ncp_torch.cli.yaml_file import read_yaml
from ncp_torch.errors import InputError

_GROUPS, _SUFFIXES = ("system", "experiment"), (".yaml", ".yml")
_PATH_KEYS = ("policy", "resume", "logs", "system.dynamics", "hydra.run.dir", "hydra.sweep.dir")
_SYSTEM_KEYS = [field.name for field in dataclasses.fields(schema.SystemConfig)]
_RUN_KEYS = [field.name for field in dataclasses.fields(schema.Config)]


def with_user_files(overrides: Sequence[str]) -> list[str]:
    """The overrides, with each file replaced by the name that Hydra now knows it by, and with odd paths quoted."""
    rewritten = []
    for override in overrides:
        group, _, text = override.lstrip("+").partition("=")
        if group in _GROUPS and not text.startswith("{"):
            names = _listed(text)
            choices = [choice_for(group, name) for name in names]
            override = f"{group}={text if choices == names else ','.join(choices)}"
        elif re.match(r"norm[.=]|system\.periods[.=]", override):
            # These take several forms, so Hydra would refuse a key that the present form lacks. We check them later.
            override = f"++{override}"
        elif group in _PATH_KEYS and not _parses(override):
            override = f"{group}={QuotedString(text, Quote.single).with_quotes()}"
        rewritten.append(override)
    return rewritten


def typed_names(overrides: Sequence[str]) -> dict[str, str]:
    """From each choice that `with_user_files` makes up, back to the file as the user named it."""
    parts = (override.lstrip("+").partition("=") for override in overrides)
    files = [(group, name) for group, _, text in parts if group in _GROUPS for name in _listed(text)]
    return {f"{group}={_choice_name(Path(name).expanduser())}": f"{group}={name}" for group, name in files}


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_override(override)
    except HydraException:
        return False
    return True


def _listed(text: str) -> list[str]:
    if Path(text).suffix.lower() in _SUFFIXES and Path(text).is_file():
        return [text]
    try:
        override = OverridesParser.create().parse_override(f"key={text}")
        if override.is_choice_sweep():
            return [str(getattr(value, "text", value)) for value in override.sweep_iterator()]
        return [text if override.is_sweep_override() else str(override.value())]
    except HydraException:
        return text.split(",")


def choice_for(group: str, name: str) -> str:
    """The name of a shipped config as it is, or a new name under which the file `name` is stored."""
    path = Path(name).expanduser()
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
    defaults, system = fields.pop("defaults", []), fields.pop("system", {})
    if isinstance(system, str):
        beside = path.parent / system
        choice = choice_for("system", str(beside) if beside.is_file() else system)
        defaults, system = [*defaults, {"override /system": choice}], {}
    if defaults and group == "system":
        raise InputError(f"A file that builds on other configs is an experiment. Pass it as experiment={path}.")
    if not isinstance(system, dict):
        raise InputError(f"system must be a name or a mapping, got {system!r}. Write `system: pendulum`, or its keys.")
    for key in list(fields):
        if key not in _SYSTEM_KEYS + _RUN_KEYS and key != "hydra":
            raise unknown_key(str(key), _SYSTEM_KEYS + _RUN_KEYS)
        if key in _SYSTEM_KEYS and (key != "region" or (group == "system" and "region" not in system)):
            if key in system:
                raise InputError(f"{key} must be set once, got it both at the top and under `system`. Remove one.")
            system[key] = fields.pop(key)
    # A key with nothing after it, such as `params:`, means that there are none.
    system = {key: value for key, value in system.items() if value is not None}
    if isinstance(system.get("dynamics"), str):
        system["dynamics"] = _anchored(system["dynamics"], path.resolve().parent)
        system.setdefault("name", path.stem.replace("${", r"\${"))
    config = fields | {"system": system}
    _check_types({key: value for key, value in config.items() if key != "hydra"})
    return config | ({"defaults": defaults} if defaults else {})


def _anchored(reference: str, folder: Path) -> str:
    """Code beside the YAML file is found from any working directory."""
    module, _, name = reference.replace(":", ".").rpartition(".")
    file, name = split_reference(reference) or (f"{module.replace('.', '/')}.py", name)
    found = next((base / file for base in (folder, Path.cwd()) if (base / file).is_file()), None)
    return reference if found is None else f"{found}:{name}".replace("${", r"\${")


def _check_types(config: dict[str, Any]) -> None:
    """Hydra would find the same faults, but not say which file has them."""
    try:
        OmegaConf.merge(OmegaConf.structured(schema.Config), config)
    except (ConfigKeyError, ConfigAttributeError) as error:
        known = [field.name for field in dataclasses.fields(error.object_type)]  # type: ignore[arg-type]
        raise unknown_key(str(error.full_key), known) from error
    except (OmegaConfBaseException, TypeError) as error:
        key = getattr(error, "full_key", None) or "A value"
        raise InputError(f"{key} is of the wrong kind: {str(error).splitlines()[0]}. Correct it.") from error
