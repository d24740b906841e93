"""Array types, and the conversion of what users pass into checked float64 values."""

from __future__ import annotations

import math
import numbers
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ncp_torch.errors import InputError, InputTypeError

# The precision is left open because NumPy's stubs lose it in arithmetic. Values are always float64.
Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

#: Relative allowance for rounding: 512 unit round-offs, more than any one formula here accumulates.
ROUNDING = 2.0**-44
#: Absolute allowance for underflow. Its square is still a normal float64.
TINY = 2.0**-400


def as_floats(value: Any, name: str) -> Floats:
    """A float64 copy of a number, sequence, array or tensor."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().double().numpy()
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"{name} must be numbers, got {value!r}. Pass a list, array or tensor.") from error


def as_vector(value: Any, name: str, size: int | None = None, finite: bool = True) -> Floats:
    """A vector without NaN. Where `size` is known, one number stands for every entry."""
    vector = as_floats(value, name)
    if vector.ndim == 0:
        vector = np.full(size or 1, vector)
    if vector.ndim != 1 or not len(vector) or (size is not None and len(vector) != size):
        wanted = "at least one number" if size is None else f"{size} numbers"
        raise InputError(f"{name} must be a flat list of {wanted}, got {vector.tolist()}. Give one per coordinate.")
    if not finite and np.isnan(vector).any():
        raise InputError(f"{name} must not hold NaN, got {vector.tolist()}. Write a number, or math.inf for no bound.")
    if finite and not np.isfinite(vector).all():
        raise InputError(f"{name} must be finite, got {vector.tolist()}. Replace NaN and infinity with numbers.")
    return vector


def positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a number, got {value!r}. Pass a positive float.")
    if not (math.isfinite(value) and float(value) > 0):
        raise InputError(f"{name} must be finite and above 0, got {value}. Choose a positive number.")
    return float(value)


def whole(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    """An integer from `least` to `most`."""
    # Before the type, since 1e9 is not mended by writing it as an int.
    if isinstance(value, int | float | np.integer | np.floating) and value > most:
        raise InputError(f"{name} must be at most {most:,}, got {value}. Choose a smaller number.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"{name} must be a whole number, got {value!r}. Pass an int.")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, got {value}. Choose a larger number.")
    return int(value)


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The concatenation of `arange(start, start + count)` over all pairs."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


def show(vector: Any) -> str:
    """A vector, short enough for a message."""
    return "[" + ", ".join(f"{entry:.4g}" for entry in np.ravel(vector)) + "]"
