"""`from_data`, `add_data` and `verify_logs`: certified policies from logged trajectories."""

from __future__ import annotations

import dataclasses
import functools
import os
import time as clock
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

from ncp_torch.arrays import positive, show
from ncp_torch.certify.specification import Specification
from ncp_torch.certify.verify import Verdict, disproved_claims, opened
from ncp_torch.data.certifier import LogCertifier
from ncp_torch.data.logs import DEFAULT_KNOTS, Logs, read_logs
from ncp_torch.data.premises import Premises, contradiction, require_bounded_inputs
from ncp_torch.data.readers.sheet import Columns
from ncp_torch.data.record import DataRun
from ncp_torch.data.resets import suspected_resets
from ncp_torch.data.runs import certify_logs
from ncp_torch.data.setting import Request, data_for, logged_bounds
from ncp_torch.errors import InputError, InputTypeError, LogFileError, NcpWarning
from ncp_torch.geometry.norm import Norm
from ncp_torch.geometry.region import Box, Region, as_region
from ncp_torch.policy.policy import Policy, load_policy, require_policy
from ncp_torch.synthesis.request import checked_allowance

Names = Sequence[str] | str
Path = str | os.PathLike[str]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_NEED_EQUATIONS = ("keep_in", "avoid", "constraint", "target", "cost", "parameters")


def _refusing(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Says why the keywords of `synthesize` that need equations are not those of `function`."""

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        for name in (name for name in _NEED_EQUATIONS if name in keywords):
            raise InputTypeError(
                f"{name}= needs the certificate 'enclosure', which is proved from the equations, got logs. Write f in "
                f"torch and use ncp.synthesize, or drop {name}=."
            )
        return function(*arguments, **keywords)

    return checked


@_refusing
def from_data(
    logs: Any,
    *,
    lipschitz: float,
    region: Region | list[Box],
    rate: float,
    horizon: float | None = None,
    epsilon: Any = None,
    equilibrium: Any = None,
    time: str | None = "time",
    time_unit: str | float | None = None,
    trajectory: str | None = None,
    states: Names = "states",
    inputs: Names = "inputs",
    noise: Any = None,
    measurement_error: Any = None,
    speed: Any = None,
    norm: Norm | str | float | None = None,
    periods: Mapping[int, float] | None = None,
    input_bounds: Box | None = None,
    dt: float | None = None,
    require_full: bool = False,
    starts_csv: Path | None = None,
) -> Policy:
    """Certify a policy from logs and a Lipschitz bound. Gaps are a warning; nothing certified is an error.

    Args:
        logs: A CSV, TSV or NPZ file, a folder of them, a dict of arrays or tensors, or a list of those.
        lipschitz: L, a one-sided Lipschitz constant of the dynamics in `norm`.
        region: The states to certify: a box, a list of boxes, or a ball of the norm.
        rate: The exponential rate to prove.
        horizon: The longest signal. The default is 100 steps.
        epsilon: The half-width of the core, for all states or for each. The default is 2% of the region.
        equilibrium: The pair (x*, u*). The default is zero.
        time: The column of time stamps or step counts. With `dt` it may be absent, or None to ignore it.
        time_unit: Its unit: "s", "ms", "us", "ns", "min", "h", "d", or the seconds in one. Other times are then in s.
        trajectory: The column that tells trajectories apart. Without it, each file is one trajectory.
        states: The columns of states. In NPZ files and dicts, one array may hold several.
        inputs: The columns of inputs. Each row's input is held until the next row.
        noise: A bound on the error of a logged state, for all states or for each. The default is `measurement_error`.
        measurement_error: A bound on the error of the state that the running policy reads.
        speed: A bound on each state's rate of change in the logs. Without it, the claim holds at sample times only.
        norm: An `ncp.Norm`, or 1, 2, "max" (the default) or "scaled" (max, each state over its range).
        periods: The period of each periodic state, by index.
        input_bounds: A box that every logged input must lie in. The default is the range that the logs span.
        dt: The time between samples. The default comes from the time stamps.
        require_full: Make gaps an error, not a warning.
        starts_csv: Where to write the starts most worth recording next, even if nothing is certified.
    """
    run = run_from_data(
        logs, lipschitz=lipschitz, region=region, rate=rate, horizon=horizon, epsilon=epsilon, equilibrium=equilibrium,
        time=time, trajectory=trajectory, states=states, inputs=inputs, noise=noise, speed=speed, norm=norm,
        measurement_error=measurement_error, periods=periods, input_bounds=input_bounds, dt=dt, time_unit=time_unit,
    )  # fmt: skip
    return _with_starts(run, starts_csv).checked(require_full)


@np.errstate(all="ignore")
def run_from_data(
    logs: Any,
    *,
    lipschitz: float,
    region: Region | list[Box],
    rate: float,
    horizon: float | None = None,
    epsilon: Any = None,
    equilibrium: Any = None,
    time: str | None = "time",
    time_unit: str | float | None = None,
    trajectory: str | None = None,
    states: Names = "states",
    inputs: Names = "inputs",
    noise: Any = None,
    measurement_error: Any = None,
    speed: Any = None,
    norm: Any = None,
    periods: Any = None,
    input_bounds: Any = None,
    dt: float | None = None,
) -> DataRun:
    """`from_data`, with the run's record and without its warning or error."""
    began = clock.perf_counter()
    columns = Columns.checked(time, trajectory, states, inputs, time_unit)
    region, rate = as_region(region), positive(rate, "rate")
    horizon, dt = (None if v is None else positive(v, name) for name, v in (("horizon", horizon), ("dt", dt)))
    read = read_logs(logs, columns, dt, horizon)
    if not read.knots:
        fix = read.unit_question or "Lengthen it."
        raise InputError(f"The horizon must be at least the logs' step, {read.dt:.6g}, got {horizon}. {fix}")
    data, dim = data_for(read, region, epsilon, equilibrium, norm, periods, input_bounds), len(read.state_names)
    error = checked_allowance(measurement_error, "measurement_error", dim)
    premises = Premises.checked(lipschitz, error if noise is None else noise, speed, dim)
    request = Request(read.columns, horizon or DEFAULT_KNOTS * read.dt, data.epsilon, input_bounds is not None)
    return certify_logs(read, Specification(data, rate, np.zeros(dim), error), premises, request, began)


@_refusing
def add_data(
    policy: Policy | Path,
    logs: Any,
    *,
    time: str | None = None,
    time_unit: str | float | None = None,
    trajectory: str | None = None,
    states: Names | None = None,
    inputs: Names | None = None,
    require_full: bool = False,
    starts_csv: Path | None = None,
) -> Policy:
    """A new policy that covers all that `policy` does, at the same rate, and what more logs add.

    Args:
        policy: A policy from `from_data`, or the path of its file. Its earlier logs are not needed.
        logs: The new logs, in any form that `from_data` takes.
        time: The column of time stamps, or "" for none. This and the next four default to the policy's own.
        time_unit: The unit of that column, as in `from_data`.
        trajectory: The column that tells trajectories apart, or "" for none.
        states: The columns of states.
        inputs: The columns of inputs.
        require_full: Make gaps an error, not a warning.
        starts_csv: Where to write the starts most worth recording next.
    """
    run = run_add_data(
        policy, logs, time=time, time_unit=time_unit, trajectory=trajectory, states=states, inputs=inputs
    )
    return _with_starts(run, starts_csv).checked(require_full)


@np.errstate(all="ignore")
def run_add_data(policy: Policy | Path, logs: Any, **names: Any) -> DataRun:
    """`add_data`, with the run's record and without its warning. `names` are its keywords for columns."""
    began = clock.perf_counter()
    policy = load_policy(policy) if isinstance(policy, str | os.PathLike) else policy
    request, premises, read = _reopened(policy, logs, **names)
    data = policy.data
    if request.fixed_inputs:
        require_bounded_inputs(read, data.inputs)
    inputs = logged_bounds(read, np.stack([data.inputs.lower, data.inputs.upper]))
    spec = Specification.of(dataclasses.replace(data, epsilon=request.epsilon, inputs=inputs), policy.certificate)
    return certify_logs(read, spec, premises, request, began, policy)


@_refusing
def verify_logs(
    policy: Policy | Path,
    logs: Any,
    *,
    time: str | None = None,
    time_unit: str | float | None = None,
    trajectory: str | None = None,
    states: Names | None = None,
    inputs: Names | None = None,
) -> Verdict:
    """Prove every claim of a policy from logs again, from those logs and the assumptions that it states.

    Args:
        policy: A policy from `from_data` or `add_data`, or the path of its file.
        logs: All the logs that it was made from, in any order and any form that `from_data` takes.
        time: The column of time stamps, or "" for none. This and the next four default to the policy's own.
        time_unit: The unit of that column, as in `from_data`.
        trajectory: The column that tells trajectories apart, or "" for none.
        states: The columns of states.
        inputs: The columns of inputs.
    """
    policy, failures = opened(policy)
    _, premises, read = _reopened(policy, logs, time, trajectory, states, inputs, time_unit)
    claim, table = policy.certificate, policy.table()
    certifier = LogCertifier(read.samples, Specification.of(policy.data, claim), premises)
    if (claim.kind, claim.assumptions, claim.disturbance) != (certifier.kind, certifier.assumptions, None):
        failures.append("assumptions: the policy claims more, or other things, than logs can prove.")
    if refuted := contradiction(read, premises, policy.data):
        failures.append(f"assumptions: {refuted}")
    doubts = []
    if resets := suspected_resets(read, premises, policy.data):
        warnings.warn(resets, NcpWarning, stacklevel=3)
        doubts.append(f"No state was reset within a trajectory, although the logs suggest it. {resets}")
    absent = np.setdiff1d(np.arange(len(table)), certifier.matches(table, policy.steps.cpu().numpy())[0])
    if len(absent):
        failures.append(
            f"logs: no trajectory plays the signal of cell {absent[0]} from {show(table.centers[absent[0]])}; "
            f"{len(absent)} of {len(table)} cells are without one. Pass all the logs that the policy was made from."
        )
        return Verdict(tuple(failures))
    return Verdict((*failures, *disproved_claims(policy, certifier)), assumed=(*certifier.assumptions, *doubts))


def _reopened(
    policy: Policy,
    logs: Any,
    time: Any = None,
    trajectory: Any = None,
    states: Any = None,
    inputs: Any = None,
    time_unit: Any = None,
) -> tuple[Request, Premises, Logs]:
    """What a policy was made with, and logs read to match it."""
    require_policy(policy)
    data = policy.data
    request, dim = Request.of(policy), len(data.x_star)
    given = {"time": time, "trajectory": trajectory, "states": states, "inputs": inputs, "time_unit": time_unit}
    names = dataclasses.asdict(request.columns) | {key: name for key, name in given.items() if name is not None}
    read = read_logs(logs, Columns.checked(**names), data.dt, request.horizon, own_dt=False)
    if (len(read.state_names), len(read.input_names)) != (dim, len(data.u_star)):
        raise LogFileError(
            f"The policy has states {data.state_names} and inputs {data.input_names}, got {read.state_names} and "
            f"{read.input_names}. Name as many columns."
        )
    return request, Premises.of(policy.certificate.parameters, dim), read


def _with_starts(run: DataRun, path: Path | None) -> DataRun:
    if path is not None:
        run.gaps.write_csv(path)
    return run
