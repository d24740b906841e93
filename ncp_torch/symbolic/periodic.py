"""Proof, from the form of expressions, that they repeat along a variable."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

from ncp_torch.symbolic.expr import Expr, in_order
from ncp_torch.symbolic.switches import JUMPS

_PERIODS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "fraction": 1.0, "floor": 1.0, "round": 1.0}
# A float cannot hold 2 pi: the declared period stands for the exact one within a few roundings.
_ROUNDINGS = 2.0**-49
_MOST_TURNS = 2**20


def repeats(outputs: Sequence[Expr], along: Expr, period: float, modulo: Mapping[int, float] | None = None) -> bool:
    """Whether adding `period` to the variable only adds whole turns to the arguments of sin, cos, tan and `%`.

    It may also add whole periods to the outputs that have one in `modulo`, by their index.
    """
    shifts = {along: Fraction(period)}  # the constant that a node gains; absent where it changes in any other way
    for node in in_order(outputs):
        if node is not along and all(arg in shifts for arg in node.args):
            shift = _shift(node, [shifts[arg] for arg in node.args])
            if shift is not None:
                shifts[node] = shift
    gains, modulo = [shifts.get(node) for node in outputs], modulo or {}
    return all(
        gain is not None and (whole_turns(gain, modulo[index]) if index in modulo else gain == 0)
        for index, gain in enumerate(gains)
    )


def whole_turns(amount: Fraction, period: float) -> bool:
    turns = abs(amount) / Fraction(period)
    return turns <= _MOST_TURNS and abs(turns - round(turns)) <= _ROUNDINGS * round(turns)


def _shift(node: Expr, moves: list[Fraction]) -> Fraction | None:
    if not any(moves):
        return Fraction(0)
    if node.op in ("add", "sub"):
        return moves[0] + moves[1] if node.op == "add" else moves[0] - moves[1]
    if node.op == "branch" and not moves[0] and moves[1] == moves[2]:
        return moves[1]
    if node.op == "neg":
        return -moves[0]
    if node.op in ("mul", "div") and (factor := node.args[1]).constant and factor.total and factor.value:
        return moves[0] * Fraction(factor.value) ** (1 if node.op == "mul" else -1)
    if node.op == "round" and round(moves[0]) % 2 and any(part.op in JUMPS for part in in_order(node.args)):
        return None  # ties go to the even number, and a stepped argument can rest on one
    if node.op in _PERIODS and whole_turns(moves[0], _PERIODS[node.op]):
        return Fraction(round(moves[0]) if node.op in ("floor", "round") else 0)
    return None
