"""Comparing a trace with the code that it came from, at given points and in each way that code is called."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ncp_torch.arrays import Floats, Ints
from ncp_torch.systems.graph import Field, Graph, nearest_turn
from ncp_torch.systems.precision import eagerly, native_dtype
from ncp_torch.systems.rounding import spread_of_code, spread_of_trace, working_dtype
from ncp_torch.systems.system import System

# A difference below this share of a typical value is rounding, with no need for an estimate.
_PLAIN_ROUNDING = {torch.float64: 1e-12, torch.float32: 4e-6}
# A difference must be this many times the estimate of rounding to count.
_SAFETY = 8
_SMALL_BATCHES = (1,) * 12 + (2, 3, 4, 5, 8, 16, 32, 64, 100, 256)


@dataclass(frozen=True)
class Code:
    """A user's function of states and of inputs with any parameters behind them."""

    name: str
    plain: Field  # as it was written
    widened: Field
    samples: tuple[Floats, Floats]  # where it is known to run
    widths: tuple[int, ...]  # of the arguments that the user's own function has
    modulo: Mapping[int, float] = field(default_factory=dict)  # the outputs that count only up to whole periods

    @staticmethod
    def of(system: System) -> Code:
        widths = system.state_dim, system.input_dim, len(system.nominal_parameters)
        modulo = system.periods if system.discrete else {}
        return Code("f", system.code, system.joined, system.joined_samples(system.state_dim + 2), widths, modulo)


def departure(source: System | Code, graph: Graph, states: Floats, inputs: Floats) -> str | None:
    """Where a system's f, or other code, departs from `graph` by more than rounding, in words; None if it does not."""
    code = Code.of(source) if isinstance(source, System) else source
    with eagerly(), torch.inference_mode(False), torch.no_grad(), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        points = np.column_stack([states, inputs])
        traced = graph.plant_at(points)
        # Where the trace is undefined nothing is certified.
        defined = np.isfinite(traced).all(-1) & np.isfinite(points).all(-1)
        if defined.sum() < 2:
            return None
        return _Comparison(code, graph, points[defined], traced[defined]).departure()


class _Comparison:
    def __init__(self, code: Code, graph: Graph, points: Floats, traced: Floats) -> None:
        self.code, self.graph, self.points, self.traced = code, graph, points, traced
        self.sizes = np.abs(traced) + np.median(np.abs(traced), axis=0)
        # Wrapping rounds an angle to the last digit of its period.
        self.sizes[:, list(code.modulo)] += list(code.modulo.values())
        self.near = [torch.tensor(part) for part in code.samples]
        self.native = native_dtype(code.plain, *self.near)

    def departure(self) -> str | None:
        every, rng = np.arange(len(self.points)), np.random.default_rng(0)
        # Widened to float64, float32 code shows a missing term far below its own rounding.
        ways: list[tuple[Field, torch.dtype]] = [(self.code.widened, torch.float64)]
        ways += [(self.code.plain, self.native)] if self.native else []
        for f, dtype in ways:
            x, u = (part.to(dtype, copy=True) for part in self.near)
            judge = functools.partial(self._judged, working_dtype(f, x, u, widened=f is self.code.widened))
            if found := judge(every, self._where_defined(f, dtype, every), ""):
                return found
        # Code that cannot be called in one of these ways, as `squeeze()` on one row, is not held to it.
        batches = [(f, rng.choice(every, size), f" in a batch of {size}") for size in _SMALL_BATCHES]
        batches.append((functools.partial(_with_gradients, f), every[:: len(every) // 512 + 1], " with gradients on"))
        for way, rows, how in batches:
            values = None
            with contextlib.suppress(Exception):
                values = self._values(way, dtype, rows)
            if values is not None and (found := judge(rows, values, how)):
                return found
        return None

    def _values(self, f: Field, dtype: torch.dtype, rows: Ints) -> Floats:
        x, u = (torch.tensor(part, dtype=dtype) for part in self._split(rows))
        values = f(x, u).detach().double().numpy().reshape(self.traced[rows].shape)
        return nearest_turn(values, self.traced[rows], self.code.modulo)

    def _where_defined(self, f: Field, dtype: torch.dtype, rows: Ints) -> Floats:
        """NaN where `f` raises."""
        try:
            return self._values(f, dtype, np.resize(rows, max(len(rows), 2)))[: len(rows)]
        except Exception:
            if len(rows) == 1:
                return np.full_like(self.traced[rows], np.nan)
        return np.concatenate([self._where_defined(f, dtype, half) for half in np.array_split(rows, 2)])

    def _split(self, rows: Ints) -> list[Floats]:
        return np.split(self.points[rows], self.code.widths[:1], axis=1)

    def _judged(self, precision: torch.dtype, rows: Ints, values: Floats, how: str) -> str | None:
        # Where f has no value, only rounding as large as the value itself can be the cause.
        gaps = np.where(np.isfinite(values), np.abs(values - self.traced[rows]), self.sizes[rows] + 1e-30)
        gaps -= _PLAIN_ROUNDING[precision] * self.sizes[rows] + torch.finfo(precision).tiny
        estimates: list[Callable[[Ints], Floats]] = [
            lambda at: spread_of_trace(self.graph, self.points[at], np.median(np.abs(self.points), axis=0), precision)
        ]
        if precision == torch.float32 and self.native:
            native = self.native
            estimates.append(lambda at: spread_of_code(self.code.plain, native, *self._split(np.r_[at, at[0]]))[:-1])
        for estimate in estimates:
            if (doubtful := (gaps > 0).any(-1)).any():
                gaps[doubtful] -= _SAFETY * np.nan_to_num(estimate(rows[doubtful]), nan=np.inf)
        if not (gaps > 0).any():
            return None
        worst = int(np.nanmax(gaps, axis=-1).argmax())
        parts = np.split(self.points[rows[worst]], np.cumsum(self.code.widths))[:-1]
        given = ", ".join(str(part.tolist()) for part in parts if len(part))
        traced = self.traced[rows[worst]].tolist()
        return f"{self.code.name}({given}) is {values[worst].tolist()}{how}, where its trace is {traced}"


def _with_gradients(f: Field, x: Tensor, u: Tensor) -> Tensor:
    with torch.enable_grad():
        return f(x.requires_grad_().clone(), u.requires_grad_().clone())
