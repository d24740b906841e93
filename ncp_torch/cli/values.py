"""From config values to the library's regions, norms and vectors. Does not import torch."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Collection
from typing import Any

from ncp_torch.errors import InputError
from ncp_torch.geometry.region import Ball, Box, BoxUnion, Region

_MULTIPLE_OF_PI = re.compile(r"([+-]?)(?:(\d+\.?\d*|\.\d+)\*?)?(?:pi|π)(?:/([1-9]\d*\.?\d*))?")
_INFINITY = re.compile(r"([+-]?)(?:\.inf|∞)")
REGION_FORMS = (("lower", "upper"), ("level",), ("boxes",))
FORMS = {"region": REGION_FORMS, "norm": (("order", "weight"), ("state_cost", "input_cost"))}


def numbers(value: Any, key: str) -> Any:
    """A number or nested lists of them, where text such as `-pi`, `2*pi` or `pi/4` counts as a number."""
    if isinstance(value, list):
        return [numbers(entry, key) for entry in value]
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if isinstance(value, str):
        text = value.replace("\N{MINUS SIGN}", "-")
        if match := _MULTIPLE_OF_PI.fullmatch("".join(text.split()).lower()):
            return float(match[1] + (match[2] or "1")) * math.pi / float(match[3] or 1)
        if match := _INFINITY.fullmatch(text.strip().lower()):
            return float(f"{match[1]}inf")
        try:
            return int(text) if text.strip().lstrip("+-").isdecimal() else float(text)
        except ValueError:
            pass
    raise InputError(f"{key} must be numbers, got {value!r}. Write them like 0.5, 1e-3, -pi or [2*pi, 1].")


def given(section: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in section.items() if value is not None}


def displaced(section: str, keys: Collection[str]) -> dict[str, None]:
    """Hydra merges mappings, but the `keys` of one form of a region or norm are meant to replace the other forms."""
    others = [form for form in FORMS[section] if not any(key in keys for key in form)]
    return {key: None for form in others for key in form} if len(others) == len(FORMS[section]) - 1 else {}


def unknown_key(key: str, known: Collection[str]) -> InputError:
    """The error for the dotted `key`, whose last part is not among `known`."""
    parent, dot, last = key.rpartition(".")
    guess = difflib.get_close_matches(last.lower(), known, 1)
    fix = f"Did you mean {parent}{dot}{guess[0]}?" if guess else f"The keys there are: {', '.join(known) or 'none'}."
    return InputError(f"There is no key {key!r}. {fix}")


def require_keys(section: Any, known: Collection[str], key: str) -> None:
    if not isinstance(section, dict):
        raise InputError(f"{key} must have the keys {', '.join(known)}, got {section!r}. Write it as a mapping.")
    for name in section:
        if name not in known:
            raise unknown_key(f"{key}.{name}", known)


def box_from(section: Any, key: str) -> Box:
    require_keys(section, ("lower", "upper"), key)
    if len(given(section)) < 2:
        raise InputError(f"{key} needs both corners, got {given(section)}. Set {key}.lower and {key}.upper.")
    lower, upper = (numbers(section[corner], f"{key}.{corner}") for corner in ("lower", "upper"))
    try:
        return Box(lower, upper)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def boxes_from(config: dict[str, Any]) -> dict[str, Any]:
    """Those of `keep_in`, `target` and `avoid` that are set."""
    boxes: dict[str, Any] = {key: _open_box(config[key], key) for key in ("keep_in", "target") if given(config[key])}
    avoid = [config["avoid"]] if isinstance(config["avoid"], dict) else config["avoid"]
    if not isinstance(avoid, list | None):
        raise InputError(f"avoid must list boxes, got {avoid!r}. Write [{{lower: [..], upper: [..]}}, ...].")
    if avoid:
        boxes["avoid"] = [_open_box(box, f"avoid.{index}") for index, box in enumerate(avoid)]
    return boxes


def _open_box(section: Any, key: str) -> Box:
    """null is no bound, in place of a coordinate or of a whole corner."""
    require_keys(section, ("lower", "upper"), key)
    size = max((len(corner) for corner in section.values() if isinstance(corner, list)), default=1)
    corners = {}
    for name, unbounded in (("lower", -math.inf), ("upper", math.inf)):
        corner = section.get(name)
        bounds = corner if isinstance(corner, list) else [corner] * size
        corners[name] = [unbounded if bound is None else bound for bound in bounds]
    return box_from(corners if given(section) else section, key)


def region_from(section: dict[str, Any], default: dict[str, Any]) -> Region:
    """The region that is asked for. The system's `default` fills in what is left out."""
    fields = given(section) or given(default)
    if not fields:
        raise InputError(
            "A region is needed, got none. Set region.lower=[...] and region.upper=[...], or region.level for a ball."
        )
    if sum(any(key in fields for key in form) for form in REGION_FORMS) > 1:
        raise InputError(f"A region is one of lower and upper, level, or boxes, got {fields}. Keep only one form.")
    if "level" in fields:
        return Ball(fields["level"])
    if "boxes" not in fields:
        return box_from({corner: fields.get(corner, default[corner]) for corner in ("lower", "upper")}, "region")
    if not isinstance(fields["boxes"], list) or not fields["boxes"]:
        raise InputError(
            f"region.boxes must list one or more boxes, got {fields['boxes']!r}. Write [{{lower: ..., upper: ...}}]."
        )
    return BoxUnion([box_from(box, f"region.boxes.{index}") for index, box in enumerate(fields["boxes"])])
