"""The commands that work on logged trajectories: `from-data`, and `verify` against logs."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import ncp_torch as ncp
from ncp_torch.cli.dynamics import system_arguments
from ncp_torch.cli.experiment import norm_from, problem_from
from ncp_torch.cli.job import Job
from ncp_torch.cli.schema import FUNCTION_KEYS
from ncp_torch.cli.values import boxes_from, given, numbers, region_from
from ncp_torch.errors import InputError
from ncp_torch.files import user_path

if TYPE_CHECKING:
    from ncp_torch.certify.verify import Verdict
    from ncp_torch.data.record import DataRun


def from_data(job: Job) -> int:
    if job.config["feedback"]:
        raise InputError(
            "Feedback is proved from the equations, which logs do not give, got feedback=true. Set feedback=false, or "
            "write the dynamics in torch and use `ncp-torch synthesize`."
        )
    _refuse_model_keys(job)
    run = _added(job) if job.config["policy"] else _fresh(job)
    job.files.begin()
    from ncp_torch.report import gaps, style

    for note in run.notes:
        print(note)

    def write_gaps() -> None:
        run.gaps.write_csv(job.folder / "next_starts.csv")
        if job.config["plots"]:
            style.save(gaps.gaps_figure(run.gaps), job.folder / "gaps.png")

    if run.policy is None:
        write_gaps()
    else:
        keys = ("seconds", "phase_seconds", "samples", "trajectories", "shortfall", "notes")
        job.save(run.policy, None, {key: getattr(run, key) for key in keys}, further=write_gaps)
    if run.shortfall:
        print("The starts that are most worth recording next are in next_starts.csv.")
    print(f"It took {run.seconds:.1f} s for {run.samples:,} samples. The files are in {job.folder}", flush=True)
    run.checked(job.config["require_full"])
    return 0


def verdict(job: Job) -> Verdict:
    _refuse_model_keys(job)
    return ncp.verify_logs(job.policy_path(), _paths(job), **_columns(job))


def _refuse_model_keys(job: Job) -> None:
    keys = [*boxes_from(job.config), *(key for key in FUNCTION_KEYS if job.config[key] is not None)]
    keys += [f"system.{key}" for key in ("dt", "parameters") if key in system_arguments(job.config["system"])]
    if keys:
        raise InputError(
            f"{keys[0]} needs the equations, which logs do not give, got it with logs. Set {keys[0]}=null, or write "
            "the dynamics in torch and use `ncp-torch synthesize`."
        )


def _fresh(job: Job) -> DataRun:
    config, paths = job.config, _paths(job)
    for key in ("lipschitz", "rate"):
        if config[key] is None:
            raise InputError(f"from-data needs `{key}`, got none. Add {key}=NUMBER.")
    problem, system = given(problem_from(config)), system_arguments(config["system"])
    del problem["feedback"]
    if problem.pop("gains") or "disturbance" in problem:
        raise InputError("Logs support neither gains nor a disturbance, got one of them. Drop it, or see data.noise.")
    known = {
        key: numbers(value, f"data.{key}") for key in ("noise", "speed") if (value := config["data"][key]) is not None
    }
    known |= given({"input_bounds": system.get("inputs"), "norm": norm_from(config["norm"], None)})
    known |= {key: system[key] for key in ("equilibrium", "periods") if key in system}
    region = region_from(config["region"], config["system"]["region"])
    from ncp_torch.data.api import run_from_data

    return run_from_data(paths, lipschitz=config["lipschitz"], region=region, **problem, **known, **_columns(job))


def _added(job: Job) -> DataRun:
    path, paths, problem = job.kept_policy_path(), _paths(job), problem_from(job.config)
    for key in ("lipschitz", "region", "norm", "dt", "data.noise", "data.speed"):
        if job.typed(key):
            raise InputError(f"Adding logs keeps the policy's own {key}, got a new one. Drop {key}, or drop `policy`.")
    policy = ncp.load_policy(path)
    job.require_terms_of(policy, problem)
    from ncp_torch.data.api import run_add_data

    return run_add_data(policy, paths, **_columns(job))


def _paths(job: Job) -> list[Path]:
    if not (logs := job.config["logs"]):
        raise InputError(f"{job.command} needs logs, got none. Pass logs=FILE, logs=FOLDER or logs=[FILE,FILE].")
    return [user_path(str(entry)) for entry in (logs if isinstance(logs, list) else [logs])]


def _columns(job: Job) -> dict[str, Any]:
    """Names stay text, even those that look like numbers."""
    names = given({key: job.config["data"][key] for key in ("time", "trajectory", "states", "inputs")})
    names = {key: [*map(str, name)] if isinstance(name, list) else str(name) for key, name in names.items()}
    return names | given({"time_unit": job.config["data"].get("time_unit")})
