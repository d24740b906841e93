"""The rules that a policy's header and tensors obey. They make it well-formed; only `verify` makes it true."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ncp_torch.arrays import as_floats, as_vector, positive, whole
from ncp_torch.errors import NcpError
from ncp_torch.policy.certificate import Certificate
from ncp_torch.policy.laws import FEEDBACK, law_of
from ncp_torch.policy.problem_data import LARGEST, LATER_KEYS, ProblemData, checked_size, checked_text
from ncp_torch.policy.storage.funnel_checks import (
    INTEGERS,
    SHORT,
    check_seams,
    funnel_rules,
    funnel_shapes,
    padded_shapes,
    unpacked,
)

#: The latest. A policy is written in format 1 wherever that can hold it.
FORMAT_VERSION = 2
#: What a check, or a library under it, raises for malformed contents.
MALFORMED = (NcpError, LookupError, ValueError, TypeError, AttributeError, ArithmeticError, RuntimeError)
_INTEGER = ("signal_index", "steps", *INTEGERS)
_MOST_KNOTS, _MOST_CORE_STEPS = 100_000, 1000
# With a signal of its own for each cell, a table may take this many numbers, plus this many for each one stored.
_EXPANDED_FREE, _EXPANDED_PER_ENTRY = 2**25, 64


class NewerFormatError(ValueError):
    pass


def versioned(header: dict[str, Any]) -> dict[str, Any]:
    """The header, with the lowest format version that can hold its policy."""
    return {"format_version": 2 if any(key in header for key in LATER_KEYS) else 1} | header


def parsed_header(text: str | bytes) -> dict[str, Any]:
    """Strict JSON, of a version that this release reads."""
    header = json.loads(text, parse_float=_finite, parse_constant=_finite)
    if not isinstance(header, dict):
        raise ValueError(f"its header must be a JSON object, got {type(header).__name__}")
    if whole(header["format_version"], "format_version") > FORMAT_VERSION:
        raise NewerFormatError(
            f"it has format version {header['format_version']}, and this release reads up to {FORMAT_VERSION}"
        )
    return header


def checked_contents(
    tensors: Mapping[str, Tensor], header: dict[str, Any], in_file: bool = False
) -> tuple[dict[str, Tensor], ProblemData, Certificate]:
    """Copies of the tensors, problem data and certificate. Raises one of `MALFORMED`, before it copies anything."""
    data = ProblemData.from_json(header)
    certificate = _checked_certificate(header["certificate"], len(data.x_star))
    _check_fingerprint(data)
    feedback, later = data.regulator is not None, header["format_version"] == 2
    if later != any(key in header for key in LATER_KEYS) or (later and certificate.kind != "enclosure"):
        raise ValueError(
            "format 2, and no other, holds a regulator, constraints, a target, a map or parameters, with an enclosure "
            "certificate"
        )
    tensors = dict(tensors)
    lengths = tensors.pop("signal_lengths") if feedback and in_file else None
    # Packed signals are checked as they lie in the file. These stand-ins have their full shapes, and take no memory.
    shapes = {} if lengths is None else padded_shapes(tensors, lengths, data)
    full = tensors | {name: tensors[name].new_empty(()).expand(shape) for name, shape in shapes.items()}
    _check_shapes(full, data, sum(map(torch.numel, tensors.values())))
    _check_values(tensors, *full["signals"].shape[:2])
    if feedback:
        for holds, rule in funnel_rules(tensors, data):
            _require(holds, rule)
        check_seams(tensors, data, certificate.measurement_error)
    if lengths is not None:
        _require(tensors["steps"] <= lengths[tensors["signal_index"]], "steps must not pass the end of the signal")
    copies = {
        name: tensor.to(torch.int64 if name in _INTEGER else tensor.dtype, copy=True)
        for name, tensor in tensors.items()
        if name not in shapes
    }
    return copies | ({} if lengths is None else unpacked(tensors, lengths, data)), data, certificate


def reason(error: BaseException) -> str:
    """What one of `MALFORMED` says, in a short clause that is safe to print."""
    text = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
    return "".join(letter if letter.isprintable() else "?" for letter in text[:300]).rstrip(".")


def _finite(text: str) -> float:
    if not math.isfinite(float(text)):
        raise ValueError(f"numbers in its header must be finite, got {text}")
    return float(text)


def _checked_certificate(fields: dict[str, Any], state_dim: int) -> Certificate:
    if fields["kind"] not in ("enclosure", "lipschitz"):
        raise ValueError(f"the certificate's kind must be enclosure or lipschitz, got {fields['kind']!r}")
    rate, gain, offset, coverage = (positive(fields[name], name) for name in ("rate", "gain", "offset", "coverage"))
    checked_size(rate, "rate")
    if coverage > 1:
        raise ValueError(f"coverage must be at most 1, got {coverage}")
    if not isinstance(fields["parameters"], dict):
        raise ValueError(f"parameters must be a JSON object, got {fields['parameters']!r}")
    hops, assumptions = whole(fields["hops"], "hops"), checked_text(fields["assumptions"], "assumptions")
    disturbance, error = (_allowance(fields[name], name, state_dim) for name in ("disturbance", "measurement_error"))
    return Certificate(
        fields["kind"], rate, gain, offset, coverage, hops, assumptions, disturbance, error, fields["parameters"]
    )


def _allowance(value: Any, name: str, state_dim: int) -> tuple[float, ...] | None:
    if value is None:
        return None
    bounds = checked_size(as_vector(value, name, state_dim), name)
    if bounds.min() < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return tuple(bounds.tolist())


def _check_fingerprint(data: ProblemData) -> None:
    probes = data.fingerprint.get("states")
    widths = {"states": len(data.x_star), "inputs": len(data.u_star), "values": len(data.x_star)}
    if "parameters" in data.fingerprint:
        widths["parameters"] = 0 if data.parameters is None else data.parameters.dim
    for name, width in widths.items() if probes else ():
        rows = as_floats(data.fingerprint[name], f"the fingerprint's {name}")
        if rows.shape != (len(data.fingerprint["states"]), width) or not np.isfinite(rows).all():
            raise ValueError(f"the fingerprint's {name} must be {width} numbers per probe, got shape {rows.shape}")


def _check_shapes(tensors: Mapping[str, Tensor], data: ProblemData, stored: int) -> None:
    if tensors["signals"].ndim != 3 or tensors["centers"].ndim != 2 or not tensors["centers"].numel():
        raise ValueError("it needs at least one cell, centers of shape (N, d) and signals of shape (M, T, m)")
    cells, (alphabet, knots, _) = len(tensors["centers"]), tensors["signals"].shape
    d, m = len(data.x_star), len(data.u_star)
    shapes: dict[str, tuple[int, ...]] = {"centers": (cells, d), "radii": (cells, d), "signals": (alphabet, knots, m)}
    shapes |= dict.fromkeys(("signal_index", "steps"), (cells,))
    feedback = data.regulator is not None
    law = FEEDBACK if feedback else law_of(tensors.keys() - {"references"})
    shapes |= funnel_shapes(tensors, cells, d) if feedback else {"rates": (cells,)}
    for name, shape in law.shapes(d, m).items():
        shapes[name] = (alphabet if name in law.alphabet else cells, knots, *shape)
    if "samples" in tensors and not feedback:
        shapes["samples"] = (*tensors["samples"].shape[:1], d + m + 1)
    if unknown := tensors.keys() - shapes.keys():
        raise ValueError(f"it has unknown tensors {sorted(unknown)}")
    for name, shape in shapes.items():
        tensor, types = tensors[name], (torch.int64, torch.int32) if name in _INTEGER else (torch.float64,)
        if tensor.shape != shape or not (
            tensor.dtype in types or (feedback and name in SHORT and tensor.dtype == torch.float32)
        ):
            raise ValueError(f"{name} must be {types[0]} of shape {shape}, got {tensor.dtype} of {tuple(tensor.shape)}")
    if feedback and data.default_steps > _MOST_CORE_STEPS:
        raise ValueError(f"default_steps must be at most {_MOST_CORE_STEPS}, got {data.default_steps}")
    if not (1 if feedback else data.default_steps) <= knots <= _MOST_KNOTS:
        raise ValueError(f"signals need default_steps ({data.default_steps}) to {_MOST_KNOTS} knots, got {knots}")
    if cells * knots * m * (d + 2 if feedback else 1) > _EXPANDED_FREE + _EXPANDED_PER_ENTRY * stored:
        raise ValueError(f"{cells} cells of {knots} knots are out of all proportion to what it stores")


def _check_values(tensors: Mapping[str, Tensor], alphabet: int, knots: int) -> None:
    # Extremes need no work array, so a huge file of zeros is refused without being copied.
    for name, tensor in {"radii": tensors["radii"], **tensors}.items():
        if tensor.numel():
            least, most = (end.item() for end in tensor.aminmax())
            if not (math.isfinite(least) and math.isfinite(most)):
                _require(tensor.isfinite(), f"{name} must be finite")
            if name == "radii" and least <= 0:
                raise ValueError(
                    f"radii must be above 0, got {least} for cell {int(tensor.argmin()) // tensor.shape[1]}"
                )
    distances, radii, index, steps = (tensors["centers"].abs(), *(tensors[name] for name in ("radii", *_INTEGER[:2])))
    _require(radii > 2.0**-48 * distances, "radii must be resolvable in float64")
    _require(distances + radii <= LARGEST, f"cells must lie within {LARGEST}")
    _require((index >= 0) & (index < alphabet), f"signal_index must be 0 to {alphabet - 1}")
    _require((steps >= 1) & (steps <= knots), f"steps must be 1 to {knots}")


def _require(holds: Tensor, lookup: str) -> None:
    if not holds.all():
        raise ValueError(f"{lookup}, which row {int(holds.reshape(len(holds), -1).all(1).byte().argmin())} breaks")
