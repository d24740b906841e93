"""The policy file: safetensors with a JSON header. Treated as untrusted on the way in."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from ncp_torch.errors import InputTypeError, MissingFileError, PolicyFileError
from ncp_torch.files import user_path, write_atomically
from ncp_torch.policy.certificate import Certificate
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.policy.storage.checks import (
    MALFORMED,
    NewerFormatError,
    checked_contents,
    parsed_header,
    reason,
    versioned,
)
from ncp_torch.policy.storage.funnel_checks import packed

_HEADER_BYTES, _FILE_BYTES = 4 << 20, 8 << 30
_REMAKE = "Copy it again from its source, or synthesise it again."


@dataclass(frozen=True)
class PolicyFile:
    """A well-formed file. `intact` says whether its checksum matches too."""

    path: Path
    tensors: dict[str, Tensor]
    data: ProblemData
    certificate: Certificate
    intact: bool

    def require_intact(self) -> None:
        if not self.intact:
            raise PolicyFileError(f"{self.path} does not match its checksum: it was altered or damaged. {_REMAKE}")


def write_policy_file(path: str | os.PathLike[str], tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    header = json.loads(json.dumps(versioned(header)))
    if "regulator" in header:
        tensors = packed(tensors)
    header["checksum"] = _checksum(tensors, header)
    write_atomically(path, safetensors.torch.save(tensors, {"ncp": json.dumps(header, allow_nan=False)}))


def read_policy_file(path: str | os.PathLike[str]) -> PolicyFile:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"A policy file is named by its path, got {path!r}. Pass a string or a Path.")
    source = user_path(path)
    if not os.path.isfile(source):
        raise MissingFileError(f"There is no policy file at {source}. Name the policy.safetensors that a run wrote.")
    try:
        _check_sizes(source)
        with safetensors.safe_open(source, "pt") as file:
            if "ncp" not in (file.metadata() or {}):
                raise ValueError("it has no `ncp` metadata, so another program wrote it")
            header = parsed_header(file.metadata()["ncp"])
            mapped = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            tensors, data, certificate = checked_contents(mapped, header, in_file=True)
            return PolicyFile(source, tensors, data, certificate, header.get("checksum") == _checksum(mapped, header))
    except (*MALFORMED, safetensors.SafetensorError, OSError, MemoryError) as error:
        fix = "Upgrade ncp-torch." if isinstance(error, NewerFormatError) else _REMAKE
        raise PolicyFileError(f"{source} is not a valid policy file: {reason(error)}. {fix}") from error


def _check_sizes(source: Path) -> None:
    """A safetensors file starts with the length of its header."""
    with open(source, "rb") as file:
        declared, size = int.from_bytes(file.read(8), "little"), os.fstat(file.fileno()).st_size
    if declared + 8 > size:
        raise ValueError(f"its {size} bytes do not hold a safetensors header, so it is cut short or of another kind")
    if declared > _HEADER_BYTES or size > _FILE_BYTES:
        raise ValueError(
            f"it may take {_FILE_BYTES >> 30} GiB and its header {_HEADER_BYTES >> 20} MiB, "
            f"got {size} and {declared} bytes"
        )


def _checksum(tensors: dict[str, Tensor], header: dict[str, Any]) -> str:
    claims = {key: value for key, value in header.items() if key != "checksum"}
    digest = hashlib.sha256(json.dumps(claims, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{list(tensor.shape)}".encode())
        digest.update(tensor.numpy().reshape(-1).data)
    return digest.hexdigest()
