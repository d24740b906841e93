"""Unknown constants p of f(x, u, p). Inside the package they ride behind the inputs, as further columns of u."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ncp_torch.errors import InputError, InputTypeError
from ncp_torch.geometry.region import Box

MOST_PARAMETERS = 16


@dataclass(frozen=True)
class Joined:
    """f(x, u, p) as a function of x and of (u, p)."""

    f: Callable[..., Any]
    input_dim: int

    def __call__(self, x: Any, joined: Any) -> Any:
        parts = joined[..., : self.input_dim], joined[..., self.input_dim :]
        # Copies, so that f may reshape them and write to them as it may to x.
        return self.f(x, *(part.clone() if isinstance(part, Tensor) else part.copy() for part in parts))


def checked_parameters(parameters: Any) -> Box | None:
    if parameters is None:
        return None
    if not isinstance(parameters, Box):
        raise InputTypeError(
            f"parameters must be an ncp.Box, got {parameters!r}. Use ncp.Box(lower, upper), with the range of each "
            "entry of p. Bind constants that are known with functools.partial."
        )
    if parameters.dim > MOST_PARAMETERS:
        raise InputError(
            f"A system may have {MOST_PARAMETERS} parameters, got {parameters.dim}. Fix those that matter least, and "
            "bound their effect with disturbance=."
        )
    return parameters.bounded("parameters")
