"""Linear algebra on NumPy arrays of scalar expressions, by formulas that need no pivoting and so no branch."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ncp_torch.symbolic.expr import ONE, ZERO, Expr, add_up, dot, sqrt

_LARGEST = 6


def determinants(a: Any) -> Any:
    result = np.empty(a.shape[:-2], object)
    for batch in np.ndindex(result.shape):
        result[batch] = _determinant(a[batch])
    return result


def _determinant(a: Any) -> Expr:
    if len(a) > _LARGEST:
        raise NotImplementedError(f"a solve, inverse or determinant of size {len(a)} (the limit is {_LARGEST})")

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Expr:
        """Of the last rows and these columns, by cofactors."""
        if not columns:
            return ONE
        row = a[len(a) - len(columns)]
        return add_up(
            (-row[column] if place % 2 else row[column]) * minor(columns[:place] + columns[place + 1 :])
            for place, column in enumerate(columns)
            if row[column] is not ZERO
        )

    return minor(tuple(range(len(a))))


def _divided(a: Any, b: Any, left: bool = True) -> Any:
    """The matrix x with a x = b, or with x a = b."""
    determinant, adjugate = determinants(a), np.empty(a.shape, object)
    for *batch, row, column in np.ndindex(a.shape):
        minor = _determinant(np.delete(np.delete(a[(*batch,)], row, axis=0), column, axis=1))
        adjugate[(*batch, column, row)] = -minor if (row + column) % 2 else minor
    return (adjugate @ b if left else b @ adjugate) / determinant[..., None, None]


def solve(a: Any, b: Any, left: bool = True, check_errors: bool = False) -> Any:
    vectors = b.ndim == 1 or b.shape == a.shape[:-1]
    return _divided(a, np.expand_dims(b, -1 if left else -2) if vectors else b, left)


def inverse(a: Any, check_errors: bool = False) -> Any:
    return _divided(a, np.where(np.eye(a.shape[-1]), np.array(ONE), np.array(ZERO)))


def _triangle(a: Any, upper: bool) -> Any:
    lower = np.tri(a.shape[-1], dtype=bool)
    return np.where(lower.T if upper else lower, a, np.array(ZERO))


def solve_triangular(a: Any, b: Any, upper: bool, left: bool = True, unitriangular: bool = False) -> Any:
    a = np.where(np.eye(a.shape[-1]), np.array(ONE), a) if unitriangular else a
    return _divided(_triangle(a, upper), b, left)


def cholesky(a: Any, upper: bool = False, check_errors: bool = False) -> Any:
    """Like torch, this reads only the triangle that it is asked for."""
    if upper:
        return cholesky(a.swapaxes(-1, -2)).swapaxes(-1, -2)
    factor = np.full(a.shape, ZERO, object)
    for *batch, row, column in np.ndindex(a.shape):
        if column <= row:
            own = factor[(*batch,)]
            rest = a[(*batch, row, column)] - dot(own[row, :column], own[column, :column])
            own[row, column] = sqrt(rest) if row == column else rest / own[column, column]
    return factor


def cholesky_solve(b: Any, factor: Any, upper: bool = False) -> Any:
    lower = _triangle(factor.swapaxes(-1, -2) if upper else factor, upper=False)
    return _divided(lower.swapaxes(-1, -2), _divided(lower, b))


def cross(a: Any, b: Any, dim: int = -1) -> Any:
    return np.roll(a, -1, dim) * np.roll(b, 1, dim) - np.roll(a, 1, dim) * np.roll(b, -1, dim)


def scaled_product(bias: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> Any:
    return (a @ b) * alpha + bias * beta
