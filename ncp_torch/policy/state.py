"""A policy in a `state_dict`: its tensors, and its header as one more tensor so that any format can hold it."""

from __future__ import annotations

import json
from typing import Any

import torch
from torch import Tensor

from ncp_torch.errors import NcpError, PolicyFileError
from ncp_torch.policy.certificate import Certificate
from ncp_torch.policy.file import FORMAT_VERSION, _check_tensors, _checked_certificate
from ncp_torch.policy.frame import Frame

#: The key under which torch keeps what `get_extra_state` returns.
HEADER_KEY = "_extra_state"


def header_tensor(header: dict[str, Any]) -> Tensor:
    text = json.dumps({"format_version": FORMAT_VERSION} | header)
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone()


def checked_state(entries: dict[str, Any]) -> tuple[dict[str, Tensor], Frame, Certificate]:
    """Copies of a policy's entries, checked as a file's are. Tensors and claims only make sense together."""
    try:
        tensors = {name: tensor.detach().cpu().clone() for name, tensor in entries.items()}
        header = json.loads(tensors.pop(HEADER_KEY).numpy().tobytes())
        if header["format_version"] > FORMAT_VERSION:
            raise ValueError(f"its format version, {header['format_version']}, needs a newer ncp-torch")
        frame = Frame.from_json(header)
        certificate = _checked_certificate(header["certificate"], len(frame.x_star))
        _check_tensors(tensors, frame)
    except (NcpError, KeyError, ValueError, TypeError, AttributeError, OverflowError, RuntimeError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:300].rstrip(".")
        raise PolicyFileError(
            f"The state_dict does not hold a whole policy: {reason}. Load a policy's entries together and uncast."
        ) from error
    return tensors | {name: tensors[name].long() for name in ("signal_index", "steps")}, frame, certificate
