"""How far rounding can move the dynamics, estimated by disturbing every intermediate value in its last digits.

The estimates only set the tolerance of a comparison. No bound of a certificate rests on them.
"""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ncp_torch.arrays import Floats
from ncp_torch.symbolic.expr import Expr, in_order, lift, vector
from ncp_torch.symbolic.reference import TorchProgram
from ncp_torch.systems.graph import Field, Graph
from ncp_torch.systems.precision import Widening

_TRIALS, _LAST_DIGITS, _ROWS_AT_ONCE = 32, 4, 2048
# The results of these are exact, and may serve as conditions.
_EXACT = frozenset({"abs", "branch", "floor", "max", "min", "neg", "round", "trunc"})


def working_dtype(f: Field, x: Tensor, u: Tensor, widened: bool) -> torch.dtype:
    """Float32 if `f` rounds anything to that, else float64. Widened code shares its constants with its trace."""
    with _Float32Watch() as watch, contextlib.suppress(Exception):
        f(x, u)
    return torch.float32 if watch.computed or (watch.made and not widened) or x.dtype == torch.float32 else x.dtype


class _Float32Watch(TorchDispatchMode):
    made = computed = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # True would import torch's compiler

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if any(getattr(part, "dtype", None) == torch.float32 and part.numel() for part in tree_leaves(result)):
            self.made = True
            self.computed |= not func.is_view and any(isinstance(part, Tensor) for part in tree_leaves(args))
        return result


def spread_of_trace(graph: Graph, points: Floats, sizes: Floats, dtype: torch.dtype) -> Floats:
    """Per row (x, u, p) and output, the most that the trace moved. On a switch that is the jump; NaN past its domain.

    `sizes` has a typical size of each variable, which moves those that are exactly zero.
    """
    rng, limits, nodes = np.random.default_rng(0), torch.finfo(dtype), in_order(graph.plant)
    noises = vector("noise", len(nodes))
    variables, unit = graph.variables, _LAST_DIGITS * limits.eps
    shaken: dict[Expr, Expr] = {}
    for node, noise in zip(nodes, noises, strict=True):
        value = Expr(node.op, *(shaken[arg] for arg in node.args), value=node.value, name=node.name)
        if node.op == "about":
            value += noise * (node.value / unit)
        elif node.op == "branch" and node.args[0].op == "sub":
            # Rounding can make two sides equal, which is two branches that both fail.
            switch, *sides = value.args
            value = Expr("branch", switch + noise * 8 * shaken[node.args[0].args[0]], *sides)
        elif node.op not in _EXACT:
            # The last term is 0, and NaN where the type overflows.
            value += value * noise + Expr("mul", value * (torch.finfo(torch.float64).max / limits.max), lift(0))
        shaken[node] = value
    program = TorchProgram(variables + noises, [shaken[node] for node in graph.plant])
    exact = TorchProgram(variables, graph.plant)
    spreads = []
    for rows in torch.tensor(points).split(_ROWS_AT_ONCE):
        nudges = torch.tensor(rng.uniform(-1, 1, (len(variables), _TRIALS, 1)) * sizes[:, None, None] * 1e-15)
        noise_values = torch.tensor(rng.uniform(-unit, unit, (len(nodes), _TRIALS, 1)))
        moved = program([*(rows.T[:, None] + nudges), *noise_values])
        changes = [(trials - value).abs().amax(0) for trials, value in zip(moved, exact([*rows.T]), strict=True)]
        spreads.append(torch.stack(changes, -1))
    return torch.cat(spreads).numpy()


def spread_of_code(f: Field, native: torch.dtype, x: Floats, u: Floats) -> Floats:
    """The same for float32, from `f` itself. This shows work on constants, such as an inverse, which a trace folds."""
    rng, values = np.random.default_rng(0), []
    for _ in range(_TRIALS // 4):
        states, inputs = torch.tensor(x), torch.tensor(u)
        with contextlib.suppress(Exception):
            with _Shaking(states, inputs, native, rng):
                value = f(states, inputs)
            values.append(value.detach().double().numpy())
    return np.ptp(values, axis=0) if values else np.zeros((len(x), 1))


class _Shaking(Widening):
    def __init__(self, x: Tensor, u: Tensor, native: torch.dtype, rng: np.random.Generator) -> None:
        super().__init__(x, u, native)
        self.rng = rng

    def cast(self, value: Any) -> Any:
        result = super().cast(value)
        if not isinstance(value, Tensor) or self.nominal(value) != torch.float32:
            return result
        unit = _LAST_DIGITS * torch.finfo(torch.float32).eps
        return result * torch.tensor(np.asarray(1 + self.rng.uniform(-unit, unit, tuple(value.shape))))
