"""The fused kernel: one compiled interpreter that runs any program over blocks of lanes held in cache.

It is compiled once per installation, not per system. Fast-math stays off, so each operation rounds as IEEE 754 says.
"""

from __future__ import annotations

import math

import numba
import numpy as np

from ncp_torch.arrays import TINY, Floats, Ints

OPERATIONS = (
    "load", "store", "const", "scale", "add", "sub", "mul", "div", "max", "min", "abs", "neg", "up", "down", "less",
    "where", "sqrt", "round", "sin", "cos", "tan", "exp", "log", "tanh", "atan", "asin", "sinh", "cosh", "erf", "pow",
)  # fmt: skip
(
    LOAD, STORE, CONST, SCALE, ADD, SUB, MUL, DIV, MAX, MIN, ABS, NEG, UP, DOWN, LESS,
    WHERE, SQRT, ROUND, SIN, COS, TAN, EXP, LOG, TANH, ATAN, ASIN, SINH, COSH, ERF, POW,
) = range(len(OPERATIONS))  # fmt: skip
BLOCK = 64
#: `up` and `down` move a rounded result by this share of itself, plus their constant: at least one float.
ULP = 2.0**-52


def _interpret(code: Ints, values: Floats, registers: int, source: Floats, target: Floats, lanes: Ints) -> None:
    r = np.full(registers * BLOCK, TINY)
    block = np.uint64(BLOCK)
    for start in range(0, len(lanes), BLOCK):
        chosen = lanes[start : start + BLOCK]
        used = np.uint64(len(chosen))
        for line in range(len(code)):
            op, value = code[line, 0], values[line]
            # Unsigned offsets spare the test for negative indices, which would stop vectorisation.
            o, a = np.uint64(code[line, 1]), np.uint64(code[line, 2])
            b, c = np.uint64(code[line, 3]), np.uint64(code[line, 4])
            if op == ADD:
                for i in range(block):
                    r[o + i] = r[a + i] + r[b + i]
            elif op == MUL:
                for i in range(block):
                    r[o + i] = r[a + i] * r[b + i]
            elif op == SCALE:
                for i in range(block):
                    r[o + i] = r[a + i] * value
            elif op == SUB:
                for i in range(block):
                    r[o + i] = r[a + i] - r[b + i]
            elif op == ABS:
                for i in range(block):
                    r[o + i] = abs(r[a + i])
            elif op == MAX:
                for i in range(block):
                    x, y = r[a + i], r[b + i]
                    r[o + i] = x if (x > y) | (x != x) else y
            elif op == MIN:
                for i in range(block):
                    x, y = r[a + i], r[b + i]
                    r[o + i] = x if (x < y) | (x != x) else y
            elif op == UP:
                for i in range(block):
                    r[o + i] = r[a + i] + (abs(r[a + i]) * ULP + value)
            elif op == DOWN:
                for i in range(block):
                    r[o + i] = r[a + i] - (abs(r[a + i]) * ULP + value)
            elif op == WHERE:
                for i in range(block):
                    x, y = r[b + i], r[c + i]
                    r[o + i] = x if r[a + i] != 0 else y
            elif op == LESS:
                for i in range(block):
                    r[o + i] = 1.0 if r[a + i] < r[b + i] else 0.0
            elif op == NEG:
                for i in range(block):
                    r[o + i] = -r[a + i]
            elif op == DIV:
                for i in range(block):
                    r[o + i] = r[a + i] / r[b + i]
            elif op == CONST:
                for i in range(block):
                    r[o + i] = value
            elif op == SQRT:
                for i in range(block):
                    r[o + i] = np.sqrt(r[a + i])
            elif op == ROUND:
                for i in range(block):
                    r[o + i] = np.rint(r[a + i])
            elif op == LOAD:
                for i in range(used):
                    r[o + i] = source[a, np.uint64(chosen[i])]
            elif op == STORE:
                for i in range(used):
                    target[o, np.uint64(chosen[i])] = r[a + i]
            else:
                for i in range(used):
                    r[o + i] = _elementary(op, r[a + i], value)


@numba.njit(inline="always")
def _elementary(op: int, x: float, value: float) -> float:
    if op == SIN:
        return np.sin(x)
    if op == COS:
        return np.cos(x)
    if op == TANH:
        return np.tanh(x)
    if op == EXP:
        return np.exp(x)
    if op == LOG:
        return np.log(x)
    if op == TAN:
        return np.tan(x)
    if op == ATAN:
        return np.arctan(x)
    if op == ASIN:
        return np.arcsin(x)
    if op == SINH:
        return np.sinh(x)
    if op == COSH:
        return np.cosh(x)
    if op == ERF:
        return math.erf(x)
    return x**value


_SIGNATURE = "void(int64[:, ::1], float64[::1], int64, float64[:, ::1], float64[:, ::1], int64[::1])"
try:
    interpret = numba.njit(_SIGNATURE, nogil=True, error_model="numpy", cache=True)(_interpret)
except (RuntimeError, OSError):  # nowhere to keep the compiled code
    interpret = numba.njit(_SIGNATURE, nogil=True, error_model="numpy")(_interpret)
