"""Weighted 1-, 2- and max norms."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ncp_torch.arrays import Floats, as_floats
from ncp_torch.errors import InputError

_ORDERS = {"1": 1.0, "1.0": 1.0, "2": 2.0, "2.0": 2.0, "inf": math.inf, "max": math.inf}
_MOST_ROWS = 256
# Beyond this, a weight could lift an underflow past its allowance.
_WIDEST = 1e30


class Norm:
    """The norm `|W z|_p` of an offset `z` from the equilibrium.

    Args:
        order: p, one of 1, 2 and "max" (or `math.inf`).
        weight: W, as one weight per axis or an invertible matrix. The default is the identity.
    """

    def __init__(self, order: float | str = "max", weight: Any = None) -> None:
        if str(order) not in _ORDERS:
            raise InputError(f"A norm's order must be 1, 2 or 'max', got {order!r}. Choose one of the three.")
        self.order = _ORDERS[str(order)]
        self.weight = None if weight is None else _checked_weight(as_floats(weight, "A norm's weight"))

    def matrix(self, dim: int) -> Floats:
        """W for `dim` states."""
        if self.weight is None:
            return np.eye(dim)
        if len(self.weight) != dim:
            raise InputError(
                f"A norm needs one weight per state ({dim}), got {len(self.weight)}. Change the norm's weight."
            )
        return self.weight

    def to_json(self) -> dict[str, Any]:
        order = "max" if self.order == math.inf else int(self.order)
        return {"order": order, "weight": None if self.weight is None else self.weight.tolist()}

    def __repr__(self) -> str:
        fields = self.to_json()
        return f"Norm({fields['order']!r}" + (")" if self.weight is None else f", weight={fields['weight']})")


def _checked_weight(weight: Floats) -> Floats:
    if weight.ndim and len(weight) > _MOST_ROWS:
        raise InputError(f"A norm's weight may have {_MOST_ROWS} rows, got {len(weight)}. Give one row per state.")
    matrix = np.diag(weight) if weight.ndim == 1 else weight
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(
            f"A norm's weight must be a finite vector or square matrix, got {weight.tolist()}. Give one row per state."
        )
    # Columns are scaled first, so that states in very different units do not look singular.
    scales = np.abs(matrix).max(0)
    if not scales.all() or np.linalg.cond(matrix / scales) > 1e10:
        raise InputError(f"A norm's weight must be invertible, got {weight.tolist()}. Give every direction a weight.")
    if not 1 / _WIDEST <= scales.min() <= scales.max() <= _WIDEST:
        raise InputError(
            f"A norm's weights must be {1 / _WIDEST:g} to {_WIDEST:g} in size, got {weight.tolist()}. Rescale them."
        )
    return matrix
