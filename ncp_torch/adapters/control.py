"""A policy, and its plant, as discrete-time I/O systems of python-control."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch

from ncp_torch.adapters.extras import extra
from ncp_torch.arrays import Floats, Ints, positive, whole
from ncp_torch.errors import InputError, InputTypeError
from ncp_torch.policy.clock import calls_per_knot
from ncp_torch.policy.lookup import checked_states
from ncp_torch.policy.off_table import OffTable
from ncp_torch.policy.policy import Policy, require_policy
from ncp_torch.systems.system import System

__all__ = ["controller_system", "sampled_plant"]


def controller_system(
    policy: Policy, period: float | None = None, off_table: str = "default", name: str = "ncp"
) -> Any:
    """The controller as a `control.NonlinearIOSystem` from `x[i]` to `u[i]` and `certified`. Start its state at 0.

    python-control evaluates a block many times a step, so all memory is in the block's own state: the steps
    played of the current signal, the reading that chose it and, with feedback, that of the current knot.

    Args:
        policy: The policy.
        period: The sampling time, which must divide the policy's dt. The default is that dt.
        off_table: What to do off the certified set: "default", "nearest" or "raise".
        name: The block's name in an interconnection.
    """
    control = extra("control")
    require_policy(policy)
    period = policy.dt if period is None else period
    calls, choice, dim = calls_per_knot(period, policy.dt), OffTable(off_table), len(policy.data.x_star)
    lookup, rereads = policy._lookup(), policy.law.reads_every_knot

    @functools.lru_cache(maxsize=4)
    def entry(reading: tuple[float, ...]) -> tuple[Ints, int, bool]:
        cells, certified = choice.cells(lookup, np.array([reading]))
        return cells, int(lookup.steps_of(cells)[0]), bool(certified[0])

    def position(memory: Floats, state: Floats) -> tuple[int, tuple[float, ...], Floats]:
        """The steps played, the reading that chose the signal, and the one that the law acts on."""
        state, played = checked_states(state, dim), round(memory[0])
        first = memory[1 : dim + 1] if played else state
        latest = (memory[dim + 1 :] if played % calls else state) if rereads else first
        return played, tuple(first), latest

    def update(t: float, memory: Floats, state: Floats, _params: Any) -> Floats:
        played, first, latest = position(memory, state)
        _, steps, certified = entry(first)
        # Not in `output`, which also sees the trial values with which an interconnection resolves its loop.
        if not certified:
            choice.report(np.array(first), t)
        return np.array([(played + 1) % (steps * calls), *first, *(latest if rereads else ())])

    def output(_t: float, memory: Floats, state: Floats, _params: Any) -> Floats:
        played, first, latest = position(memory, state)
        cells, _, certified = entry(first)
        return np.r_[lookup.inputs(cells, np.array([played // calls]), latest[None])[0], certified]

    return control.nlsys(
        update,
        output,
        inputs=_signals("x", dim),
        outputs=[*_signals("u", len(policy.data.u_star)), "certified"],
        states=["played", *_signals("reading", dim), *_signals("latest", dim * rereads)],
        dt=float(period),
        name=name,
    )


def sampled_plant(system: System, period: float | None = None, substeps: int = 8, name: str = "plant") -> Any:
    """A system under a zero-order hold, or a map as it is, as a `control.NonlinearIOSystem` from `u[i]` to `x[i]`.

    A system's parameters are the block's `params["p"]`, at first the middle of their box.

    Args:
        system: The dynamics.
        period: The sampling time. For a map it is a multiple of its `dt`, and by default that `dt`.
        substeps: RK4 steps per sample. A map needs none.
        name: The block's name in an interconnection.
    """
    control = extra("control")
    if not isinstance(system, System):
        raise InputTypeError(f"system must be an ncp.System, got {system!r}. Wrap the function: ncp.System(f, ...).")
    if period is None and system.fixed_step is None:
        raise InputError(f"{system.name} runs in continuous time, so it needs a sampling time. Pass period=policy.dt.")
    period = positive(system.fixed_step if period is None else period, "period")
    substeps = whole(substeps, "substeps")
    if system.discrete:
        system.steps_in(period)
    constants = {} if system.parameters is None else {"p": system.nominal_parameters}

    @torch.no_grad()
    def update(_t: float, state: Floats, inputs: Floats, params: Any) -> Floats:
        start, knots = (torch.tensor(array, dtype=torch.float64)[None] for array in (state, inputs))
        return system.flow(start, knots[None], period, substeps, **{key: params[key] for key in constants})[
            -1, 0
        ].numpy()

    states, inputs = _signals("x", system.state_dim), _signals("u", system.input_dim)
    return control.nlsys(
        update, None, inputs=inputs, outputs=states, states=states, dt=period, name=name, params=constants
    )


def _signals(letter: str, count: int) -> list[str]:
    return [f"{letter}[{index}]" for index in range(count)]
