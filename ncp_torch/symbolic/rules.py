"""What each supported torch operation means, on NumPy arrays of scalar expressions."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ncp_torch.symbolic.expr import ONE, ZERO, Expr, add_up, length, lift, maximum, minimum, sqrt

#: Operations that only move entries. They are run as they are, on the entries' numbers.
MOVES = frozenset({
    "_to_copy", "_unsafe_index", "block_diag", "cat", "clone", "constant_pad_nd", "diag_embed", "diagonal_copy", "flip",
    "gather", "index", "index_copy", "index_put", "index_select", "masked_fill", "repeat", "roll", "select_scatter",
    "slice_scatter", "stack", "tril", "triu", "where",
})  # fmt: skip
#: Operations that use only a tensor's shape and type.
BLIND = frozenset({
    "_linalg_check_errors", "empty_like", "full_like", "is_same_size", "new_empty", "new_full", "new_ones",
    "new_zeros", "ones_like", "zeros_like",
})  # fmt: skip
JUMPS = frozenset({
    "atan2", "ceil", "eq", "floor", "floor_divide", "fmod", "frac", "ge", "gt", "heaviside", "le", "lt", "ne",
    "remainder", "round", "sgn", "sign", "signbit", "trunc",
})  # fmt: skip
_LARGEST_SOLVE = 6


def _unary(op: str) -> Callable[[Expr], Expr]:
    return lambda a: Expr(op, a)


exp, log, tanh, asin, erf = map(_unary, ("exp", "log", "tanh", "asin", "erf"))


def _pow(base: Expr, exponent: Expr) -> Expr:
    if not exponent.constant:
        return exp(exponent * log(base))
    value = exponent.value
    if value < 0:
        return 1 / _pow(base, -exponent)
    if value in (0, 1):
        return base if value else ONE
    if value == 0.5:
        return sqrt(base)
    return Expr("power" if value.is_integer() else "pow", base, value=value)


def _clamp(a: Expr, min: Expr | None = None, max: Expr | None = None) -> Expr:
    a = a if min is None or min.value == -math.inf else maximum(a, min)
    return a if max is None or max.value == math.inf else minimum(a, max)


def _sigmoid(a: Expr) -> Expr:
    return 0.5 + 0.5 * tanh(0.5 * a)


def _softplus(a: Expr, beta: Expr = ONE, threshold: Expr | None = None) -> Expr:
    # Past its threshold torch returns the argument itself, which is this close to the smooth curve.
    gap = 2 * math.exp(-(20.0 if threshold is None else threshold.value))
    return Expr("about", log(1 + exp(beta * a)), value=gap) / beta


def _gelu(a: Expr, approximate: str = "none") -> Expr:
    if approximate == "tanh":
        return 0.5 * a * (1 + tanh(math.sqrt(2 / math.pi) * (a + 0.044715 * Expr("power", a, value=3.0))))
    return 0.5 * a * (1 + erf(a / sqrt(lift(2))))


def _div(a: Expr, b: Expr, rounding_mode: str | None = None) -> Expr:
    if rounding_mode is not None:
        raise NotImplementedError(f"div with rounding_mode={rounding_mode!r}")
    return a / b


_ELEMENTWISE: dict[str, Callable[..., Expr]] = {
    **{
        op: _unary(op)
        for op in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "atan", "asin", "sinh", "cosh", "erf")
    },
    "add": lambda a, b, alpha=ONE: a + alpha * b,
    "sub": lambda a, b, alpha=ONE: a - alpha * b,
    "rsub": lambda a, b, alpha=ONE: b - alpha * a,
    "mul": lambda a, b: a * b,
    "div": _div,
    "neg": lambda a: -a,
    "abs": abs,
    "pow": _pow,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / sqrt(a),
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "acos": lambda a: asin(ONE) - asin(a),
    "asinh": lambda a: log(a + sqrt(a * a + 1)),
    "acosh": lambda a: log(a + sqrt(a * a - 1)),
    "atanh": lambda a: 0.5 * (log(1 + a) - log(1 - a)),
    "expm1": lambda a: exp(a) - 1,
    "exp2": lambda a: exp(a * log(lift(2))),
    "log1p": lambda a: log(1 + a),
    "log2": lambda a: log(a) / log(lift(2)),
    "log10": lambda a: log(a) / log(lift(10)),
    "deg2rad": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "addcmul": lambda a, b, c, value=ONE: a + value * b * c,
    "addcdiv": lambda a, b, c, value=ONE: a + value * b / c,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "hardtanh": lambda a, low=-ONE, high=ONE: _clamp(a, low, high),
    "relu": lambda a: maximum(a, 0),
    "leaky_relu": lambda a, slope=0.01: slope * a + (1 - lift(slope)) * maximum(a, 0),
    "elu": lambda a, alpha=ONE, scale=ONE, rate=ONE: scale * (maximum(a, 0) + alpha * (exp(rate * minimum(a, 0)) - 1)),
    "sigmoid": _sigmoid,
    "silu": lambda a: a * _sigmoid(a),
    "softplus": _softplus,
    "gelu": _gelu,
    "copy": lambda _, source, non_blocking=False: source,
    "fill": lambda _, value: value,
    "zero": lambda _: ZERO,
}


def _elementwise(rule: Callable[..., Expr]) -> Callable[..., Any]:
    def apply(*args: Any, **options: Any) -> Any:
        options = {name: _as_operand(value) for name, value in options.items()}
        operands = [np.asarray(_as_operand(arg), dtype=object) for arg in args]
        return np.frompyfunc(functools.partial(rule, **options), len(args), 1)(*operands)

    return apply


def _as_operand(value: Any) -> Any:
    return lift(value) if isinstance(value, int | float) else value


def _reduction(combine: Callable[[list[Expr]], Expr]) -> Callable[..., Any]:
    def apply(a: Any, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
        axes = list(range(a.ndim)) if dim is None or dim == [] else np.atleast_1d(dim).tolist()
        moved = np.moveaxis(a, axes, range(-len(axes), 0))
        rows = moved.reshape(-1, math.prod(moved.shape[a.ndim - len(axes) :]))
        return np.array([combine(list(row)) for row in rows], dtype=object)

    return apply


def _vector_norm(a: Any, order: float = 2, *args: Any, **options: Any) -> Any:
    if order not in (1, 2, math.inf):
        raise NotImplementedError(f"a vector norm of order {order}")
    return _reduction(lambda row: length(row, order))(a, *args, **options)


def _determinant(a: Any) -> Expr:
    """By cofactors, which need no pivoting and so no branch."""
    if len(a) > _LARGEST_SOLVE:
        raise NotImplementedError(f"a linear solve of size {len(a)} (the limit is {_LARGEST_SOLVE})")
    terms = (
        a[0, column] * _determinant(np.delete(a[1:], column, axis=1)) * (-1) ** column
        for column in range(len(a))
        if a[0, column] is not ZERO
    )
    return add_up(terms) if len(a) else ONE


def _solve(a: Any, b: Any, left: bool = True, check_errors: bool = False) -> Any:
    if not left:
        raise NotImplementedError("linalg.solve with left=False")
    columns = b[..., None] if b.ndim == 1 or b.shape == a.shape[:-1] else b
    adjugate, determinant = np.empty(a.shape, object), np.empty((*a.shape[:-2], 1, 1), object)
    for batch in np.ndindex(a.shape[:-2]):
        determinant[batch] = _determinant(a[batch])
        for row, column in np.ndindex(a.shape[-2:]):
            minor = np.delete(np.delete(a[batch], row, axis=0), column, axis=1)
            adjugate[(*batch, column, row)] = _determinant(minor) * (-1) ** (row + column)
    return (adjugate @ columns) / determinant


def _cross(a: Any, b: Any, dim: int = -1) -> Any:
    return np.roll(a, -1, dim) * np.roll(b, 1, dim) - np.roll(a, 1, dim) * np.roll(b, -1, dim)


def _affine(bias: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> Any:
    return (a @ b) * alpha + bias * beta


#: Each rule returns the entries of the operation's first result, in order but in any shape.
RULES: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(rule) for name, rule in _ELEMENTWISE.items()},
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), np.matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _affine),
    **dict.fromkeys(("amax", "max"), _reduction(lambda row: maximum(*row))),
    **dict.fromkeys(("amin", "min"), _reduction(lambda row: minimum(*row))),
    "sum": _reduction(add_up),
    "mean": _reduction(lambda row: add_up(row) / len(row)),
    "prod": _reduction(lambda row: math.prod(row, start=ONE)),
    "cumsum": lambda a, dim, dtype=None: np.cumsum(a, dim),
    "linalg_vector_norm": _vector_norm,
    "linalg_cross": _cross,
    "_linalg_solve_ex": _solve,
    "_linalg_det": lambda a: [_determinant(a[batch]) for batch in np.ndindex(a.shape[:-2])],
    "linalg_inv_ex": lambda a, check_errors=False: _solve(
        a, np.broadcast_to(np.where(np.eye(a.shape[-1]), np.array(ONE), np.array(ZERO)), a.shape)
    ),
}
