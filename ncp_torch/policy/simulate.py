"""Closed-loop simulation of a batch of states."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ncp_torch.arrays import Floats, as_floats, positive, show, whole
from ncp_torch.errors import InputError, InputTypeError
from ncp_torch.policy.lookup import checked_states
from ncp_torch.policy.policy import Policy, require_policy
from ncp_torch.systems.system import System

SUBSTEPS = 8
_MOST_KNOTS, _MOST_STEPS, _MOST_VALUES = 10**6, 10**7, 5 * 10**8


@dataclass(frozen=True)
class Trajectories:
    """Closed loops on one time grid. Periodic states are not wrapped.

    Attributes:
        times: (k + 1,).
        states: (n, k + 1, d).
        inputs: (n, k, m), held from each time to the next.
        cells: (n, k), the cell whose signal is playing, -1 for the default signal.
        norms: (n, k + 1).
        envelopes: (n, k + 1), the certified bound on `norms`.
        certified: (n,), whether the guarantee holds from each start, and for its parameters.
        parameters: (n, q), the plant's constants p in each loop; None if it has none.
    """

    times: Tensor
    states: Tensor
    inputs: Tensor
    cells: Tensor
    norms: Tensor
    envelopes: Tensor
    certified: Tensor
    parameters: Tensor | None = None


def checked_knots(duration: float, dt: float, name: str = "duration") -> int:
    """The whole knots that `duration` takes."""
    knots = positive(duration, name) / dt - 1e-9
    if knots > _MOST_KNOTS:
        raise InputError(
            f"{name} must be at most {_MOST_KNOTS:,} knots, which is {_MOST_KNOTS * dt:g} for this policy, got "
            f"{duration:g}. Choose a shorter one, or go on from the last states."
        )
    return max(math.ceil(knots), 1)


def _check_size(system: System, starts: int, steps: int) -> None:
    if steps > _MOST_STEPS:
        raise InputError(
            f"A simulation may take at most {_MOST_STEPS:,} steps, got {steps:,}. Choose fewer substeps or a shorter "
            "duration."
        )
    # Besides states and inputs, each point has a cell, a norm and an envelope.
    if (values := starts * (steps + 1) * (system.state_dim + system.input_dim + 3)) > _MOST_VALUES:
        raise InputError(
            f"A simulation may record at most {_MOST_VALUES:,} numbers, got {values:,} from {starts:,} starts over "
            f"{steps:,} steps. Pass the starts in batches, or choose fewer substeps or a shorter duration."
        )


def _parameters_of(system: System, given: Any, starts: int, seed: int) -> Floats | None:
    """A row for each start."""
    box = system.parameters
    if box is None:
        if given is not None:
            raise InputError(
                f"parameters= is for a system that has some, but {system.name} has none. Leave it out, or write "
                "f(x, u, p) and pass System(..., parameters=Box)."
            )
        return None
    if given is None:
        return np.random.default_rng(seed).uniform(box.lower, box.upper, (starts, box.dim))
    values = np.atleast_1d(as_floats(given, "parameters"))
    if values.shape not in ((box.dim,), (1, box.dim), (starts, box.dim)):
        raise InputError(
            f"parameters must have shape ({box.dim},), or ({starts}, {box.dim}) with a row for each start, got shape "
            f"{values.shape}. Give the whole of p; to try several, repeat the start as often."
        )
    if not np.isfinite(values).all():
        raise InputError(f"parameters must be finite, got {show(values)}. Give numbers, or leave it out to sample.")
    return np.broadcast_to(values, (starts, box.dim)).copy()


@torch.no_grad()
@np.errstate(all="ignore")
def simulate(
    policy: Policy,
    system: System,
    states: Any,
    duration: float,
    substeps: int = SUBSTEPS,
    *,
    parameters: Any = None,
    seed: int = 0,
) -> Trajectories:
    """Chain the policy's signals from each state. A numerical picture of the guarantee, not part of its proof.

    Args:
        policy: The policy.
        system: The plant, which may differ from the one that was certified.
        states: Starting states, of shape (n, d) or (d,).
        duration: How long to simulate, rounded up to whole knots, of which there may be a million.
        substeps: RK4 steps, and recorded points, per knot. A map is recorded at its samples alone.
        parameters: The plant's constants p, of shape (q,) or (n, q). By default each start draws its own, uniformly
            from the system's box.
        seed: Of those draws.
    """
    require_policy(policy)
    if not isinstance(system, System):
        raise InputTypeError(f"simulate needs an ncp.System as its second argument, got {system!r}. Pass the plant.")
    data, claim = policy.data, policy.certificate
    if (system.state_dim, system.input_dim) != (len(data.x_star), len(data.u_star)):
        raise InputError(
            f"The policy is for {len(data.x_star)} states and {len(data.u_star)} inputs, got a system with "
            f"{system.state_dim} and {system.input_dim}. Pass the system that it was made for."
        )
    knots, substeps = checked_knots(duration, data.dt), whole(substeps, "substeps")
    if system.discrete:
        if not math.isclose(system.dt or 0, data.dt, rel_tol=1e-9):
            raise InputError(
                f"A map must step once for each knot of the policy, dt={data.dt!r}, got a system with "
                f"dt={system.dt!r}. Pass the system that the policy was made for, or make a policy for this one."
            )
        substeps = 1
    # Before the states are copied: a broadcast view of any size costs nothing until then.
    _check_size(system, math.prod(getattr(states, "shape", ())[:-1]), knots * substeps)
    start = torch.tensor(checked_states(states, system.state_dim), device=policy.centers.device).reshape(
        -1, system.state_dim
    )
    _check_size(system, len(start), knots * substeps)
    drawn = _parameters_of(system, parameters, len(start), whole(seed, "seed", least=0))
    constants = None if drawn is None else start.new_tensor(drawn)
    flow = system.flow if constants is None else functools.partial(system.flow, p=constants)
    lookup, reading = policy._lookup(), start.cpu().numpy().copy()
    cell, played, steps = np.zeros((3, len(start)), np.int64)
    path, inputs, cells = [start[None]], [], []
    for _ in range(knots):
        state = path[-1][-1].cpu().numpy()
        due, finite = played >= steps, np.isfinite(state).all(-1)
        if (switching := due & finite).any():
            cell[switching] = lookup.cells(state[switching])
            steps[switching] = lookup.steps_of(cell[switching])
        read = finite if lookup.law.reads_every_knot else switching
        played[due], reading[read] = 0, state[read]
        inputs.append(start.new_tensor(lookup.inputs(cell, played, reading)))
        cells.append(torch.tensor(cell, device=start.device))
        path.append(flow(path[-1][-1], inputs[-1][None], data.dt, substeps)[1:])
        played += 1
    visited = torch.cat(path).transpose(0, 1)
    times = torch.arange(visited.shape[1], dtype=torch.float64, device=start.device) * (data.dt / substeps)
    norms = start.new_tensor(data.metric(visited.cpu().numpy()))
    envelopes = (claim.gain * torch.exp(-claim.rate * times) * norms[:, :1]).clamp(min=claim.offset)
    held, playing = (torch.stack(log, 1).repeat_interleave(substeps, 1) for log in (inputs, cells))
    certified, proved = policy.covers(start), data.parameters
    if drawn is not None and proved is not None and proved.dim == drawn.shape[1]:
        certified &= certified.new_tensor(np.all((proved.lower <= drawn) & (drawn <= proved.upper), axis=-1))
    return Trajectories(times, visited, held, playing, norms, envelopes, certified, constants)
