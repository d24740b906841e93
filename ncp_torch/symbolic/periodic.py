"""Proof, from the form of expressions, that they repeat along a variable."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ncp_torch.symbolic.expr import Expr, in_order

_PERIODS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}


def repeats(outputs: Sequence[Expr], along: Expr, period: float) -> bool:
    """Whether adding `period` to the variable only adds whole turns to the arguments of sin, cos and tan."""
    shift: dict[Expr, float] = {}  # the constant that a node gains; NaN where it changes in any other way
    for node in in_order(outputs):
        moves = [shift[arg] for arg in node.args]
        if node is along:
            shift[node] = period
        elif not any(moves):
            shift[node] = 0.0
        elif node.op in ("add", "sub", "neg"):
            shift[node] = sum(moves) if node.op == "add" else sum(moves[:-1]) - moves[-1]
        elif node.op in ("mul", "div") and node.args[1].constant and node.args[1].value:
            shift[node] = moves[0] * node.args[1].value ** (1 if node.op == "mul" else -1)
        elif node.op in _PERIODS and math.isfinite(moves[0]):
            # A float cannot hold 2 pi: the declared period stands for the exact one within a few roundings.
            turns = moves[0] / _PERIODS[node.op]
            shift[node] = 0.0 if abs(turns - round(turns)) <= 2.0**-49 * abs(turns) else math.nan
        else:
            shift[node] = math.nan
    return not any(shift[node] for node in outputs)
