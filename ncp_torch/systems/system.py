"""A control system, x' = f(x, u) or the map x+ = f(x, u), with bounded inputs and an equilibrium."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ncp_torch.arrays import Floats, as_vector, positive, show, whole
from ncp_torch.errors import InputError, InputTypeError, NcpError, NcpWarning, UnsupportedDynamicsError
from ncp_torch.geometry.chart import Chart
from ncp_torch.geometry.metric import Metric
from ncp_torch.geometry.region import Box
from ncp_torch.symbolic.refusals import OR_SIMULATE
from ncp_torch.systems.equilibrium import not_at_rest, undefined_parameters
from ncp_torch.systems.graph import Field, Graph, nearest_turn
from ncp_torch.systems.misreadings import gains_its_period, misreading, wrong_arguments
from ncp_torch.systems.parameters import Joined, checked_parameters
from ncp_torch.systems.precision import MatchedPrecision
from ncp_torch.systems.randomness import refuse_draws
from ncp_torch.systems.untraced import Adapted, with_differences

# Loose enough for float32 parameters. No certificate relies on f(x*, u*) being exactly 0.
_EQUILIBRIUM_TOLERANCE = 1e-6
# A system may be larger than any policy, since it can be simulated by itself.
_MOST_SIMULATED_STATES = 10_000
#: Up to these sizes, ROUNDING covers the longest chain of roundings in the certifier.
MOST_STATES, MOST_INPUTS = 16, 256
# The most rows in a batch that checks f, or columns of a Jacobian taken at once.
_BLOCK = 64


class System:
    """The dynamics, with what a controller needs to know about them.

    Args:
        f: A function or `nn.Module` from states (..., d) and inputs (..., m) to derivatives (..., d). NumPy code
            and Python branches are accepted too, for the `lipschitz` certificate only.
        state_dim: d.
        inputs: The box of admissible inputs.
        equilibrium: `(x*, u*)` with `f(x*, u*) = 0`, or `= x*` for a map, at the middle of the parameters. The
            default is all zeros.
        periods: The period of each periodic state, by its index. A map may wrap these states, or not.
        dt: Makes the system discrete in time: f returns the state `dt` later, and not a derivative.
        parameters: The box of unknown constants. The dynamics are then `f(x, u, p)`, with p of shape (..., q), and
            a policy is proved for every p in the box.
        name: A name for reports.
        state_names: A label for each state, for plots and exports.
        input_names: A label for each input.
    """

    # Other packages tell equations from a simulator only by the members that `BlackBox` overrides.

    #: Whether calling the system gives f itself, cheaply, and not a difference quotient of simulations.
    has_equations = True
    #: The settings of the last synthesis that suit a simulator badly, in words.
    advice = ""
    #: The step of a map, or of a `BlackBox` that has one; see `discrete`.
    dt: float | None = None
    #: The box of the unknown constants p in f(x, u, p), if there are any.
    parameters: Box | None = None

    def __init__(
        self,
        f: Callable[..., Tensor],
        state_dim: int,
        inputs: Box,
        equilibrium: tuple[Any, Any] | None = None,
        periods: Mapping[int, float] | None = None,
        *,
        dt: float | None = None,
        parameters: Box | None = None,
        name: str | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        if not callable(f):
            raise InputTypeError(f"The dynamics must be a function f(x, u), got {f!r}. Pass the function itself.")
        if not isinstance(inputs, Box):
            raise InputTypeError(f"inputs must be an ncp.Box, got {inputs!r}. Use ncp.Box(lower, upper).")
        self.f, self.inputs = f, inputs.bounded("inputs")
        self.state_dim, self.input_dim = checked_state_dim(state_dim), inputs.dim
        self.x_star, self.u_star = checked_equilibrium(equilibrium, self.state_dim, inputs)
        self.periods = checked_periods(periods, self.state_dim)
        self.chart = Chart(self.x_star, self.periods)
        self.name = str(name or getattr(f, "__name__", type(f).__name__))
        self.state_names = checked_names(state_names, "state_names", "x", self.state_dim)
        self.input_names = checked_names(input_names, "input_names", "u", self.input_dim)
        if dt is not None:
            self.dt = positive(dt, "dt")
        self.parameters = checked_parameters(parameters)
        self._field: Field = MatchedPrecision(self.code)
        self._refusal = ""
        # The periods of the states that a map's own code wraps. Until its check has found them, all of them.
        self._wrapped = dict(self.periods)
        self._check()

    @property
    def discrete(self) -> bool:
        """Whether f is a map to the next state. A `BlackBox` is none, even with a step of its own."""
        return self.has_equations and self.dt is not None

    @property
    def nominal_parameters(self) -> Floats:
        """The middle of the box of parameters; empty if there are none."""
        return np.zeros(0) if self.parameters is None else self.parameters.lower / 2 + self.parameters.upper / 2

    @property
    def code(self) -> Field:
        """The user's function as it stands, of x and of u with any parameters behind it."""
        return self.f if self.parameters is None else Joined(self.f, self.input_dim)

    @property
    def fixed_step(self) -> float | None:
        """The time step that every duration has to be a multiple of, if there is one."""
        return self.dt

    @property
    def rationed(self) -> bool:
        """Whether running the plant spends a budget, so that advice and pictures should do without."""
        return False

    @property
    def exhausted(self) -> str:
        """Why the plant can be run no more; empty while it can."""
        return ""

    @property
    def trouble(self) -> str:
        """Sentences on what went wrong in running the plant; empty if there is nothing to say."""
        return ""

    def usage(self) -> dict[str, int]:
        """What running the plant has cost so far, for reports."""
        return {}

    def suited_options(self, options: dict[str, Any]) -> dict[str, Any]:
        """A run's settings, with the choices that suit this kind of plant where they say nothing."""
        return options

    def __call__(self, x: Tensor, u: Tensor, p: Any = None) -> Tensor:
        """f in the type of `x`: a derivative, or a map's next state. `p` defaults to the middle of its box."""
        inputs = u.expand(*x.shape[:-1], self.input_dim)
        if self.parameters is not None:
            given = torch.as_tensor(self.nominal_parameters if p is None else p, dtype=x.dtype, device=x.device)
            shape = (*x.shape[:-1], self.parameters.dim)
            fits = all(size in (1, full) for size, full in zip(given.shape[::-1], shape[::-1], strict=False))
            if given.shape[-1:] != shape[-1:] or given.ndim > len(shape) or not fits:
                raise InputError(
                    f"p must have shape {shape[-1:]}, or {shape} with a row for each state, got shape "
                    f"{tuple(given.shape)}. Give a value for each range of parameters."
                )
            inputs = torch.cat([inputs.to(x.dtype), given.expand(shape)], dim=-1)
        elif p is not None:
            raise InputError(f"{self.name} has no parameters, got some. Declare them: System(..., parameters=Box).")
        return self.joined(x, inputs)

    def joined(self, x: Tensor, inputs: Tensor) -> Tensor:
        """`code` in the type of `x`. The user's function always sees one batch dimension."""
        states, inputs = x.reshape(-1, self.state_dim), inputs.reshape(-1, inputs.shape[-1])
        # A batch of one would trip code that calls squeeze().
        if len(states) == 1:
            return self._field(states.repeat(2, 1), inputs.repeat(2, 1))[0].reshape(x.shape)
        return self._field(states.clone(), inputs.clone()).reshape(x.shape)

    def velocity(self, x: Tensor, u: Tensor, p: Any = None) -> Tensor:
        """f itself in continuous time. For a map, the change of the state over one step, divided by `dt`."""
        return (self._next(x, u, p) - x) / self.dt if self.discrete and self.dt else self(x, u, p)

    def _next(self, x: Tensor, u: Tensor, p: Any) -> Tensor:
        """A map's next state, with any wrapping undone."""
        after = self(x, u, p)
        if not self._wrapped:
            return after
        ahead, behind = after.detach().cpu().numpy(), x.detach().cpu().numpy()
        with np.errstate(all="ignore"):
            return after + after.new_tensor(np.nan_to_num(nearest_turn(ahead, behind, self._wrapped) - ahead))

    def evaluate(self, x: Floats, u: Floats, p: Floats | None = None) -> Floats:
        """`velocity` for NumPy arrays."""
        with torch.no_grad():
            return self.velocity(torch.tensor(x), torch.tensor(u), p).numpy()

    def flow(self, start: Tensor, knots: Tensor, dt: float, substeps: int = 1, p: Any = None) -> Tensor:
        """States (T * substeps + 1, n, d) from `start` (n, d) under `knots` (T, n, m), each held for `dt`.

        A map is stepped as it is, its angles unwrapped, and between its samples the state is the last one.
        """
        # Imported late: `load_policy` imports this module, and must not wait for torchdiffeq and SciPy.
        from ncp_torch.systems.rollout import iterate, rollout

        if self.discrete:
            return iterate(functools.partial(self._next, p=p), start, knots, self.steps_in(dt), substeps)
        return rollout(self if p is None else functools.partial(self, p=p), start, knots, dt, substeps)

    def steps_in(self, duration: float) -> int:
        """How many steps a map takes in `duration`."""
        step = self.dt or duration
        steps = round(duration / step)
        if steps < 1 or abs(steps * step - duration) > 1e-9 * duration:
            raise InputError(f"dt must be a multiple of the map's step {step}, got {duration}. Pass dt={step}.")
        return steps

    def paths(self, starts: Floats, signals: Floats, dt: float, substeps: int = 1, p: Floats | None = None) -> Floats:
        """`flow` for NumPy arrays, a row per trajectory: (n, d) and (n, T, m) to (n, T * substeps + 1, d)."""
        with torch.no_grad():
            flow = self.flow if p is None else functools.partial(self.flow, p=p)
            path = flow(torch.tensor(starts), torch.tensor(signals).transpose(0, 1), dt, substeps)
        return path.transpose(0, 1).numpy()

    def paths_with_error(
        self, starts: Floats, signals: Floats, dt: float, substeps: int, metric: Metric
    ) -> tuple[Floats, Floats]:
        """`paths`, and their distance (n, T) from the plant's up to each knot's end, if `path_assumptions` hold."""
        coarse, fine = (self.paths(starts, signals, dt, count) for count in (substeps // 2, substeps))
        with np.errstate(all="ignore"):
            worst = np.maximum.accumulate(metric.length(fine[:, ::2] - coarse), axis=1)
        return fine, 2 * worst[:, substeps // 2 :: substeps // 2]

    def path_assumptions(self, substeps: int) -> tuple[str, str]:
        """What has to be taken on trust about those paths: at their states, and between them."""
        accuracy = f"RK4 with {substeps} steps a knot errs by at most twice its distance from RK4 with {substeps // 2}."
        return accuracy, "Between two simulated states, a trajectory is at most twice as long as the straight line."

    def motion(self, starts: Floats, inputs: Floats, duration: float) -> Floats:
        """How far each state moves under a held input, in the fewest calls: here, by one Euler step."""
        return duration * self.evaluate(starts, inputs)

    def motion_error(self) -> Floats:
        """How far off the plant's own answers can put that, for each state."""
        return np.zeros(self.state_dim)

    def stops_within(self, duration: float) -> list[float]:
        """Times short of `duration` at which to probe for what whole knots hide. Equations hide nothing."""
        return []

    def fingerprint_notes(self) -> dict[str, Any]:
        """What a fingerprint has to say about the values that `evaluate` gave it."""
        return {}

    def fingerprint_values(self, states: Floats, inputs: Floats, duration: Any) -> tuple[Floats, Floats | float]:
        """f, or its mean over a `duration`, as a fingerprint would record it; and how far off that can be."""
        if duration is None:
            return self.evaluate(states, inputs), 1e-12
        duration = positive(duration, "A fingerprint's duration")
        return (self.paths(states, inputs[:, None], duration, 4)[:, -1] - states) / duration, 1e-9

    def graph(self) -> Graph:
        """The dynamics as scalar expressions. Traced afresh, since a module's parameters may have changed."""
        try:
            if self._refusal:
                raise UnsupportedDynamicsError(self._refusal)
            nominal = self.nominal_parameters.tolist()
            return Graph.of(self._field, *self.joined_samples(7), self.periods, nominal, self.dt)
        except UnsupportedDynamicsError as error:
            if self.discrete or self.parameters is not None:
                # No other certificate covers these.
                error.args = (str(error).replace(OR_SIMULATE, ""),)
            raise

    def samples(self, count: int) -> tuple[Floats, Floats]:
        """Fixed, scattered states near the equilibrium, and admissible inputs."""
        shares = scattered(count, self.state_dim + self.input_dim)
        states = self.x_star + 0.1 * (2 * shares[:, : self.state_dim] - 1) * np.where(self.x_star, self.x_star, 1)
        return states, self.inputs.lower + shares[:, self.state_dim :] * (self.inputs.upper - self.inputs.lower)

    def parameter_samples(self, count: int) -> Floats:
        """Fixed, scattered parameters (count, q)."""
        if self.parameters is None:
            return np.zeros((count, 0))
        shares = scattered(count, self.state_dim + self.input_dim + self.parameters.dim)[:, -self.parameters.dim :]
        return self.parameters.lower + shares * (self.parameters.upper - self.parameters.lower)

    def joined_samples(self, count: int) -> tuple[Floats, Floats]:
        """`samples`, as arguments of `code`."""
        states, inputs = self.samples(count)
        return states, np.hstack([inputs, self.parameter_samples(count)])

    def jacobians(self) -> tuple[Floats, Floats]:
        """The slopes of `velocity` in x and in u at the equilibrium, by central differences, so that any f will do."""
        jacobian = np.hstack(list(self.slopes(np.r_[self.x_star, self.u_star])))
        return jacobian[:, : self.state_dim], jacobian[:, self.state_dim :]

    def slopes(self, point: Floats) -> Iterator[Floats]:
        """The Jacobian of f at `point`, which is x and then u, a block of columns at a time."""
        for first in range(0, len(point), _BLOCK):
            steps = 1e-5 * np.maximum(np.abs(point[first : first + _BLOCK]), 0.1)
            shifts = np.eye(len(steps), len(point), first) * steps[:, None]
            moved = point + np.concatenate([shifts, -shifts])
            above, below = np.split(self.evaluate(moved[:, : self.state_dim], moved[:, self.state_dim :]), 2)
            with np.errstate(all="ignore"):
                block = np.nan_to_num((above - below).T / (2 * steps), nan=0, posinf=0, neginf=0)
            yield block

    def holds_still(self, state: Floats, held: Floats) -> bool:
        """Whether f is 0 there, beside the size of its terms."""
        point = np.r_[state, held]
        if not np.isfinite(point).all():
            return False
        excess = np.abs(self.evaluate(state, held)) - 1e-9
        if (excess <= 0).all():
            return True
        sizes = np.split(np.maximum(np.abs(point), 0.1), range(_BLOCK, len(point), _BLOCK))
        terms = sum(np.abs(block) @ size for block, size in zip(self.slopes(point), sizes, strict=True))
        return bool((excess <= _EQUILIBRIUM_TOLERANCE * terms).all())

    def _check(self) -> None:
        try:
            self._check_calls()
            if not (self.holds_still(self.x_star, self.u_star) or self._sticks()):
                refuse_draws(self.f, lambda: self.evaluate(self.x_star, self.u_star))
                raise InputError(not_at_rest(self))
        except (InputError, InputTypeError, UnsupportedDynamicsError) as error:
            if cause := wrong_arguments(self.f, self.parameters is not None):
                # What follows the first sentence of the error is advice for another mistake.
                raise type(error)(f"{cause} As it is: {str(error).split('. ')[0].rstrip('.')}.") from error
            raise
        if refusal := undefined_parameters(self):
            raise InputError(refusal)
        self._check_periods()
        if doubt := misreading(self):
            warnings.warn(doubt, NcpWarning, stacklevel=3)

    def _sticks(self) -> bool:
        """Whether x* lies on a jump of f with 0 between its two sides, as under dry friction."""
        # A map has no sliding motion: it takes one side's value.
        if self.discrete or not np.isfinite(self.evaluate(self.x_star, self.u_star)).all():
            return False
        moves = np.eye(min(self.state_dim, _BLOCK), self.state_dim) * 2.0**-40 * np.maximum(np.abs(self.x_star), 1e-3)
        for ahead, behind in zip(*(self.evaluate(self.x_star + m, self.u_star) for m in (moves, -moves)), strict=True):
            jump = ahead - behind
            if np.isfinite(jump).all() and jump.any():
                between = behind + jump * np.clip(-(behind @ jump) / (jump @ jump), 0, 1)
                if np.abs(between).max() <= _EQUILIBRIUM_TOLERANCE * np.abs(jump).max():
                    return True
        return False

    def _check_calls(self) -> None:
        # Two batch sizes, so that a wrong shape cannot match by chance.
        samples = (self.joined_samples(min(self.state_dim, _BLOCK) + extra) for extra in (2, 3))
        batches = [(torch.tensor(states), torch.tensor(inputs)) for states, inputs in samples]
        try:
            for x, u in batches:
                self._check_shape(x.clone(), u.clone())
            self._check_gradients(*batches[0])
        except UnsupportedDynamicsError as refusal:
            if (adapted := Adapted.find(self.code, batches)) is None:
                raise
            self._field, self._refusal = with_differences(adapted), str(refusal)

    def _check_periods(self) -> None:
        states, inputs = self.joined_samples(8)
        modulo, self._wrapped = self.periods if self.discrete else {}, {}

        def values_at(shift: Floats) -> Floats:
            with torch.no_grad():
                return self.joined(torch.tensor(states + shift), torch.tensor(inputs)).numpy()

        values = values_at(np.zeros(self.state_dim))
        tolerance = 1e-4 * np.abs(values).max(0) + 1e-9 + 1e-6 * self.chart.period * self.discrete
        for axis, period in self.periods.items():
            shifted = values_at(period * (np.arange(self.state_dim) == axis))
            if (np.abs(nearest_turn(shifted, values, modulo) - values) > tolerance).any():
                how = " by other than whole periods" if self.discrete else ""
                hint = "" if self.discrete else gains_its_period(shifted[:, axis] - values[:, axis], period)
                raise InputError(
                    f"The dynamics must repeat along a periodic state, but f changes{how} when {period} is added to "
                    f"state {axis}. {hint or 'Correct that period or drop it.'}"
                )
            if self.discrete and (np.abs(shifted - values)[:, axis] < period / 2).any():
                self._wrapped[axis] = period

    def _check_shape(self, x: Tensor, u: Tensor) -> None:
        try:
            with torch.no_grad():
                result = self._field(x, u)
        except NcpError:
            raise
        except Exception as error:
            Graph.explain(self._field, x, u)
            shapes, sizes = f" and u of shape {(len(u), self.input_dim)}", " and inputs"
            if self.parameters is not None:
                shapes = f", u of shape {(len(u), self.input_dim)} and p of shape {(len(u), self.parameters.dim)}"
                sizes = ", inputs and parameters"
            raise InputError(
                f"The dynamics must accept x of shape {tuple(x.shape)}{shapes}, but raised {type(error).__name__}: "
                f"{error}. Index the last axis, as in x[..., 0], and check state_dim{sizes}."
            ) from error
        if not isinstance(result, Tensor):
            Graph.explain(self._field, x, u)
            raise InputTypeError(
                f"The dynamics must return a tensor, got {type(result).__name__}. Use torch.stack([...], dim=-1)."
            )
        if result.shape != x.shape:
            raise InputError(
                f"The dynamics must return the shape of x, {tuple(x.shape)}, got shape {tuple(result.shape)}. "
                "Use torch.stack([...], dim=-1) with one entry per state."
            )

    def _check_gradients(self, x: Tensor, u: Tensor) -> None:
        """Code that leaves torch and comes back runs until gradients are asked of it."""
        try:
            with torch.enable_grad():
                self.joined(x.clone().requires_grad_(), u.clone().requires_grad_())
        except RuntimeError:
            Graph.explain(self._field, x, u)

    def __repr__(self) -> str:
        kinds = "".join(f", {name}={value}" for name in ("dt", "parameters") if (value := getattr(self, name)))
        return f"System({self.name!r}, state_dim={self.state_dim}, inputs={self.inputs}, periods={self.periods}{kinds})"


@functools.cache
def scattered(count: int, dim: int) -> Floats:
    """Evenly spread points of the unit cube that depend on no random generator, so they never change."""
    composite = np.zeros(20 * dim + 20, bool)
    for factor in range(2, math.isqrt(len(composite)) + 1):
        composite[factor * factor :: factor] = True
    primes = np.flatnonzero(~composite)[2 : 2 + dim]
    return np.arange(1.0, count + 1)[:, None] * np.sqrt(primes) % 1


def checked_state_dim(state_dim: Any) -> int:
    try:
        return whole(state_dim, "state_dim", most=_MOST_SIMULATED_STATES)
    except InputError as error:
        raise InputError(f"{error} A policy may have 1 to {MOST_STATES} states.") from None


def check_policy_size(state_dim: int, input_dim: int) -> None:
    if state_dim > MOST_STATES or input_dim > MOST_INPUTS:
        raise InputError(
            f"A policy may have {MOST_STATES} states and {MOST_INPUTS} inputs, got {state_dim} and {input_dim}. "
            "Its first grid alone has 3^d - 1 cells per annulus: use fewer states or inputs."
        )


def checked_equilibrium(equilibrium: Any, state_dim: int, inputs: Box) -> tuple[Floats, Floats]:
    try:
        state, held = (0, 0) if equilibrium is None else equilibrium
    except (TypeError, ValueError):
        raise InputError(f"equilibrium must be a pair (x*, u*), got {equilibrium!r}. Give both vectors.") from None
    x_star = as_vector(state, "The equilibrium state x*", state_dim)
    u_star = as_vector(held, "The equilibrium input u*", inputs.dim)
    if ((u_star < inputs.lower) | (u_star > inputs.upper)).any():
        raise InputError(
            f"The equilibrium input u* must lie within the input bounds, got {show(u_star)} outside {inputs}. "
            "Widen the bounds or pass another equilibrium."
        )
    return x_star, u_star


def checked_periods(periods: Mapping[int, float] | None, state_dim: int) -> dict[int, float]:
    if periods is not None and not isinstance(periods, Mapping):
        raise InputTypeError(f"periods must map state indices to periods, got {periods!r}. Write {{0: 2 * math.pi}}.")
    for axis in periods or {}:
        if axis not in range(state_dim):
            raise InputError(f"periods must name states 0 to {state_dim - 1}, got {axis!r}. Use the state's index.")
    return {int(axis): positive(period, f"The period of state {axis}") for axis, period in (periods or {}).items()}


def checked_names(names: Sequence[str] | None, what: str, letter: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{index}" for index in range(count))
    if isinstance(names, str) or len(names) != count:
        raise InputError(f"{what} must be a list of {count} names, got {names!r}. Give one per coordinate.")
    return tuple(map(str, names))
