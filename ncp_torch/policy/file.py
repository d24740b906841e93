"""The policy file: safetensors with a JSON header. Treated as untrusted on the way in."""

from __future__ import annotations

import hashlib
import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ncp_torch.arrays import as_vector, positive, whole
from ncp_torch.errors import MissingFileError, NcpError, PolicyFileError
from ncp_torch.files import write_atomically
from ncp_torch.policy.certificate import Certificate
from ncp_torch.policy.frame import Frame

FORMAT_VERSION = 1
_INTEGER = ("signal_index", "steps")
_REMAKE = "Copy it again from its source, or synthesise it again."


@dataclass(frozen=True)
class PolicyFile:
    """A well-formed file. `intact` says whether its checksum matches too."""

    path: Path
    tensors: dict[str, Tensor]
    frame: Frame
    certificate: Certificate
    intact: bool

    def require_intact(self) -> None:
        if not self.intact:
            raise PolicyFileError(f"{self.path} does not match its checksum: it was altered or damaged. {_REMAKE}")


def write_policy_file(path: str | os.PathLike[str], tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    header = json.loads(json.dumps({"format_version": FORMAT_VERSION} | header))
    header["checksum"] = _checksum(tensors, header)
    write_atomically(path, safetensors.torch.save(tensors, {"ncp": json.dumps(header, allow_nan=False)}))


def read_policy_file(path: str | os.PathLike[str]) -> PolicyFile:
    source = Path(path)
    if not source.is_file():
        raise MissingFileError(f"There is no policy file at {source}. Name the policy.safetensors that a run wrote.")
    try:
        with safetensors.safe_open(source, "pt") as file:
            header = _checked_header(file.metadata())
            # Copies, so that a later change to the mapped file cannot reach the policy.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        frame = Frame.from_json(header)
        certificate = _checked_certificate(header["certificate"], len(frame.x_star))
        _check_tensors(tensors, frame)
        intact = header.get("checksum") == _checksum(tensors, header)
        tensors |= {name: tensors[name].long() for name in _INTEGER}
        return PolicyFile(source, tensors, frame, certificate, intact)
    except _NewerFormatError as error:
        raise PolicyFileError(f"{source} {error}") from None
    except KeyError as error:
        raise PolicyFileError(f"{source} is not a whole policy file: it lacks {error}. {_REMAKE}") from error
    except (
        safetensors.SafetensorError, NcpError, OSError, ValueError, TypeError, AttributeError, OverflowError, RuntimeError
    ) as error:  # fmt: skip
        reason = str(error)[:300].rstrip(".")
        raise PolicyFileError(f"{source} is not a valid policy file: {reason}. {_REMAKE}") from error


class _NewerFormatError(Exception):
    pass


def _checksum(tensors: dict[str, Tensor], header: dict[str, Any]) -> str:
    claims = {key: value for key, value in header.items() if key != "checksum"}
    digest = hashlib.sha256(json.dumps(claims, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{list(tensor.shape)}".encode())
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()


def _checked_header(metadata: dict[str, str] | None) -> dict[str, Any]:
    if "ncp" not in (metadata or {}):
        raise ValueError("it has no `ncp` metadata, so another program wrote it")
    header = json.loads((metadata or {})["ncp"])
    if whole(header["format_version"], "format_version") > FORMAT_VERSION:
        raise _NewerFormatError(
            f"has format version {header['format_version']}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade ncp-torch."
        )
    return header


def _checked_certificate(fields: dict[str, Any], state_dim: int) -> Certificate:
    if fields["kind"] not in ("enclosure", "lipschitz"):
        raise ValueError(f"the certificate's kind must be enclosure or lipschitz, got {fields['kind']!r}")
    coverage = positive(fields["coverage"], "coverage")
    if coverage > 1:
        raise ValueError(f"coverage must be at most 1, got {coverage}")
    allowances = {}
    for name in ("disturbance", "measurement_error"):
        if fields[name] is not None:
            allowances[name] = tuple(as_vector(fields[name], name, state_dim).tolist())
            if min(allowances[name]) < 0:
                raise ValueError(f"{name} must not be negative, got {fields[name]}")
    rate, gain, offset = (positive(fields[name], f"the {name}") for name in ("rate", "gain", "offset"))
    return Certificate(
        fields["kind"],
        rate,
        gain,
        offset,
        coverage,
        whole(fields["hops"], "hops"),
        tuple(map(str, fields["assumptions"])),
        allowances.get("disturbance"),
        allowances.get("measurement_error"),
        dict(fields["parameters"]),
    )


def _check_tensors(tensors: dict[str, Tensor], frame: Frame) -> None:
    if tensors["signals"].ndim != 3 or tensors["centers"].ndim != 2 or not tensors["centers"].numel():
        raise ValueError("it needs at least one cell, centers of shape (N, d) and signals of shape (M, T, m)")
    cells, (alphabet, knots, _) = len(tensors["centers"]), tensors["signals"].shape
    d, m = len(frame.region_boxes.lower[0]), frame.inputs.dim
    shapes = {"centers": (cells, d), "radii": (cells, d), "signals": (alphabet, knots, m)}
    shapes_per_cell: dict[str, tuple[int, ...]] = dict.fromkeys(("signal_index", "steps", "rates"), (cells,))
    expected = shapes | shapes_per_cell | ({"gains": (cells, knots, m, d)} if "gains" in tensors else {})
    if unknown := tensors.keys() - expected.keys():
        raise ValueError(f"it has unknown tensors {sorted(unknown)}")
    for name, shape in expected.items():
        tensor, types = tensors[name], (torch.int64, torch.int32) if name in _INTEGER else (torch.float64,)
        if tensor.shape != shape or tensor.dtype not in types:
            raise ValueError(f"{name} must be {types[0]} of shape {shape}, got {tensor.dtype} of {tuple(tensor.shape)}")
        _require(tensor.isfinite(), f"{name} must be finite")
    _require(tensors["radii"] > 2.0**-48 * tensors["centers"].abs(), "radii must be positive and resolvable in float64")
    _require(tensors["centers"].abs() + tensors["radii"] < 1e150, "cells must lie within 1e150")
    _require((tensors["signal_index"] >= 0) & (tensors["signal_index"] < alphabet), "signal_index must name a signal")
    _require((tensors["steps"] >= 1) & (tensors["steps"] <= knots), f"steps must be 1 to {knots}")
    if frame.default_steps > knots or not math.isfinite(knots * frame.dt):
        raise ValueError(f"default_steps must be 1 to {knots} and durations finite, got {frame.default_steps}")


def _require(holds: Tensor, rule: str) -> None:
    if not holds.all():
        raise ValueError(f"{rule}, which row {int((~holds).nonzero()[0, 0])} breaks")
