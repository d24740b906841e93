"""A plant known only through a simulator."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ncp_torch.arrays import Floats, as_vector, positive, show, whole
from ncp_torch.errors import InputError, InputTypeError, NcpWarning, UnsupportedDynamicsError
from ncp_torch.geometry.metric import Metric
from ncp_torch.geometry.region import Box
from ncp_torch.settings import Settings
from ncp_torch.systems.graph import Graph
from ncp_torch.systems.system import System, checked_state_dim

# f is read off a simulation this short, unless the simulator has a step of its own.
_GLIMPSE = 1e-3
# After this many failures, see whether the simulator still works at all.
_FAILURES_PER_CHECK = 500
# Shares of a knot at which to probe it. They are irrational, so no oscillation is at one phase at all of them.
_STOPS = (math.sqrt(0.5), math.sqrt(2) - 1, math.sqrt(0.03), math.sqrt(0.002), math.sqrt(0.00007))


class BlackBox(System):
    """A simulator, in place of equations. It is searched by sampling and gets the `lipschitz` certificate.

    Args:
        simulate: `simulate(state, inputs, dt)` takes NumPy arrays of shapes (d,) and (T, m), holds each input for
            `dt`, and returns the state after each: shape (T, d), or (T + 1, d) with the start in front.
        state_dim: d.
        inputs: The box of admissible inputs.
        equilibrium: `(x*, u*)`, a state and an input that hold still. The default is all zeros.
        periods: The period of each periodic state, by its index.
        batched: The simulator runs many trajectories at once: its arrays have a first axis of any length n.
        budget: The most trajectories that it may ever be asked for. Assign to `budget` to allow more.
        accuracy: A bound on the error of the states that it returns, for all states or for each.
        dt: Its time step, if it can take no other. A policy's `dt` must then be a multiple of it.
        name: A name for reports.
        state_names: A label for each state, for plots and exports.
        input_names: A label for each input.

    Attributes:
        calls: The trajectories asked for so far. A batch of n counts as n.
        failures: How many trajectories raised an error or held NaN or infinity.
        advice: The settings of the last synthesis that suit this plant badly, in words.
    """

    has_equations = False

    def __init__(
        self,
        simulate: Callable[[Any, Any, float], Any],
        state_dim: int,
        inputs: Box,
        equilibrium: tuple[Any, Any] | None = None,
        periods: Mapping[int, float] | None = None,
        *,
        batched: bool = False,
        budget: int | None = None,
        accuracy: Any = 1e-6,
        dt: float | None = None,
        name: str | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        if not callable(simulate):
            raise InputTypeError(f"A simulator must be a function, got {simulate!r}. Pass simulate(state, inputs, dt).")
        self.simulate, self.batched = simulate, bool(batched)
        self.budget = None if budget is None else whole(budget, "budget")
        self.dt = None if dt is None else positive(dt, "dt")
        self.glimpse = self.dt or _GLIMPSE
        self.accuracy = as_vector(accuracy, "accuracy", checked_state_dim(state_dim))
        if np.any(self.accuracy < 0):
            raise InputError(f"accuracy must not be negative, got {show(self.accuracy)}. Give a bound on the error.")
        self.calls = self.failures = self._failures_when_alive = 0
        self._first_failure, self._dead, self.advice = "", False, ""
        name = name or getattr(simulate, "__name__", type(simulate).__name__)
        labels: dict[str, Any] = {"state_names": state_names, "input_names": input_names}
        super().__init__(self._slope, state_dim, inputs, equilibrium, periods, name=name, **labels)

    @property
    def rationed(self) -> bool:
        return self.budget is not None

    @property
    def exhausted(self) -> str:
        """Why no more can be simulated; empty while the budget lasts and the simulator works."""
        if self._dead:
            return "the simulator stopped working, even at the equilibrium"
        spent = self.budget is not None and self.calls >= self.budget
        return f"its budget of {self.budget} simulator calls was spent" if spent else ""

    @property
    def trouble(self) -> str:
        """Sentences on the simulator's failures, and the last run's `advice`; empty if there is nothing to say."""
        failed = self._first_failure and f"The simulator failed {self.failures} time(s), first {self._first_failure}."
        return f"{failed} {self.advice}".strip()

    def usage(self) -> dict[str, int]:
        return {"simulator_calls": self.calls, "simulator_failures": self.failures}

    def suited_options(self, options: dict[str, Any]) -> dict[str, Any]:
        chosen = {"search": options.get("search") or "mppi", "certificate": options.get("certificate") or "lipschitz"}
        if options.get("batch_size", Settings.batch_size) != Settings.batch_size:
            return options | chosen
        # Inner cells go first, so with small rounds a run that is cut short has finished those that others land on.
        return options | chosen | {"batch_size": 24}

    def stops_within(self, duration: float) -> list[float]:
        """Times short of `duration` at which to probe the simulator. With a fixed step there may be none."""
        if self.dt is None:
            return [share * duration for share in _STOPS]
        steps = round(duration / self.dt)
        return [self.dt * stop for stop in sorted({math.ceil(share * steps) for share in _STOPS} - {steps})]

    def paths(self, starts: Floats, signals: Floats, dt: float, substeps: int = 1, p: Floats | None = None) -> Floats:
        """NaN where the simulator failed or the budget was spent. Equal rows are simulated once."""
        if p is not None:
            raise InputError(f"{self.name} is a black box, which has no parameters, got some. Leave them out.")
        pieces = substeps if self.dt is None else round(dt / self.dt)
        if self.dt is not None and abs(pieces * self.dt - dt) > 1e-9 * dt:
            raise InputError(f"dt must be a multiple of the simulator's step {self.dt}, got {dt}. Pass dt={self.dt}.")
        rows = np.column_stack([starts, signals.reshape(len(starts), signals.shape[1] * self.input_dim)])
        seen: dict[bytes, int] = {}
        twin = np.array([seen.setdefault(row.tobytes(), index) for index, row in enumerate(rows)], np.int64)
        wanted = np.flatnonzero((twin == np.arange(len(rows))) & np.isfinite(rows).all(-1))
        path = np.full((len(starts), signals.shape[1] * pieces + 1, self.state_dim), np.nan)
        path[:, 0] = starts
        if signals.shape[1]:
            path[wanted, 1:] = self._run(starts[wanted], signals[wanted].repeat(pieces, 1), self.dt or dt / pieces)
        if self.failures >= self._failures_when_alive + _FAILURES_PER_CHECK and not self.exhausted:
            self._failures_when_alive = self.failures
            self._dead = all(np.isnan(self._at_rest()).any() and not self.exhausted for _ in range(5))
        path[~np.logical_and.accumulate(np.isfinite(path).all(-1), axis=1)] = np.nan
        # The simulator may wrap its angles.
        path[:, 1:] -= self.chart.turns(np.diff(path, axis=1)).cumsum(1)
        place = np.arange(signals.shape[1] * substeps + 1) * pieces / substeps
        before, after = path[:, np.floor(place).astype(int)], path[:, np.ceil(place).astype(int)]
        return (before + (place % 1)[:, None] * (after - before))[twin]

    def flow(self, start: Tensor, knots: Tensor, dt: float, substeps: int = 1, p: Any = None) -> Tensor:
        """As for a `System`, without gradients. Between the steps of a simulator with its own `dt`, it interpolates."""
        starts, signals = (tensor.detach().cpu().double().numpy() for tensor in (start, knots.transpose(0, 1)))
        path = self.paths(starts, signals, dt, substeps, p)
        if self.exhausted and np.isnan(path).any():
            warnings.warn(f"The simulation of {self.name} holds NaN: {self.exhausted}.", NcpWarning, stacklevel=2)
        return start.new_tensor(path).transpose(0, 1)

    def paths_with_error(
        self, starts: Floats, signals: Floats, dt: float, substeps: int, metric: Metric
    ) -> tuple[Floats, Floats]:
        path = self.paths(starts, signals, dt, substeps)
        # A failure may be chance, and one at the core would cost the whole run.
        failed = np.isnan(path[:, -1, 0])
        path[failed] = self.paths(starts[failed], signals[failed], dt, substeps)
        return path, np.full(signals.shape[:2], metric.box_length(self.accuracy))

    def path_assumptions(self, substeps: int) -> tuple[str, str]:
        between = super().path_assumptions(substeps)[1]
        if self.dt is not None:
            between += f" The simulator has a fixed step of {self.dt:g}, so nothing between its steps can be probed."
        return f"Each state that the simulator returns is within {show(self.accuracy)} of the plant's.", between

    def motion(self, starts: Floats, inputs: Floats, duration: float) -> Floats:
        return self.paths(starts, inputs[:, None], duration)[:, 1] - starts

    def motion_error(self) -> Floats:
        return self.accuracy

    def fingerprint_notes(self) -> dict[str, Any]:
        return {"duration": self.glimpse}

    def fingerprint_values(self, states: Floats, inputs: Floats, duration: Any) -> tuple[Floats, Floats | float]:
        return self.evaluate(states, inputs), 2 * self.accuracy / self.glimpse + 1e-12

    def graph(self) -> Graph:
        raise UnsupportedDynamicsError(
            f"The enclosure certificate needs equations, but {self.name} is a black box. Use certificate='lipschitz'."
        )

    def _run(self, starts: Floats, signals: Floats, dt: float) -> Floats:
        """(n, T, d). A batch that raises is halved until the trajectories at fault stand alone."""
        result = np.full((*signals.shape[:2], self.state_dim), np.nan)
        rows = np.arange(len(starts))
        pending = [rows] if self.batched else list(rows[::-1, None])
        while pending and not self.exhausted:
            rows = pending.pop()[: None if self.budget is None else self.budget - self.calls]
            if not len(rows):
                continue
            self.calls += len(rows)
            pick = slice(None) if self.batched else 0
            try:
                returned = self.simulate(starts[rows][pick], signals[rows][pick], dt)
            except Exception as error:
                if len(rows) > 1:
                    pending += np.array_split(rows, min(len(rows), 8))[::-1]
                else:
                    self._note_failures(starts[rows], f"{type(error).__name__}: {error}")
                continue
            result[rows] = states = self._states(returned, result[rows][pick].shape)
            if not np.isfinite(states).all():
                self._note_failures(starts[rows[~np.isfinite(result[rows]).all((1, 2))]], "NaN or infinity")
        return result

    def _states(self, returned: Any, shape: tuple[int, ...]) -> Floats:
        longer = (*shape[:-2], shape[-2] + 1, shape[-1])
        try:
            states = np.asarray(returned.detach().cpu() if isinstance(returned, Tensor) else returned, np.float64)
        except (TypeError, ValueError):
            states = np.zeros(())
        if states.shape not in (shape, longer):
            found = f"shape {states.shape}" if states.ndim else type(returned).__name__
            raise InputError(
                f"The simulator must return the state after each input, of shape {shape} or {longer}, got {found}. "
                f"Put time before the coordinates, and check state_dim and batched={self.batched}."
            )
        return states[..., -shape[-2] :, :]

    def _note_failures(self, starts: Floats, what: str) -> None:
        self.failures += len(starts)
        self._first_failure = self._first_failure or f"from {show(starts[0])} with {what}"

    def _slope(self, x: Tensor, u: Tensor) -> Tensor:
        """A stand-in for f, good enough to suggest settings. No certificate rests on it."""
        path = self.paths(x.detach().cpu().double().numpy(), u.detach().cpu().double().numpy()[:, None], self.glimpse)
        return x.new_tensor((path[:, 1] - path[:, 0]) / self.glimpse)

    def _at_rest(self) -> Floats:
        # More inputs than states, so that a transposed result cannot match by chance.
        return self.paths(self.x_star[None], np.tile(self.u_star, (1, self.state_dim + 1, 1)), self.glimpse)[0]

    def _check(self) -> None:
        path = self._at_rest()
        if self.failures:
            raise InputError(
                f"The simulator must run from the equilibrium. {self.trouble} It is called as simulate(state, inputs, "
                f"dt), with {'(n, d) and (n, T, m)' if self.batched else '(d,) and (T, m)'} arrays: check batched."
            )
        if np.any(np.abs(path[1] - self.x_star) > self.accuracy + 1e-6 * np.abs(self.x_star) + 1e-12):
            raise InputError(
                f"An equilibrium must hold still, but from {show(self.x_star)} under {show(self.u_star)} the simulator "
                f"moves by {show(path[1] - self.x_star)} in {self.glimpse:g}. Pass equilibrium=(x*, u*), or a looser "
                "accuracy."
            )

    def __repr__(self) -> str:
        return f"BlackBox({self.name!r}, state_dim={self.state_dim}, inputs={self.inputs}, calls={self.calls})"
