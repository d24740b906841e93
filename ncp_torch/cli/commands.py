"""The commands that work on a model. Each checks what it can before torch is imported, and returns its exit status."""

from __future__ import annotations

import sys
import time
import warnings
from typing import TYPE_CHECKING, Any

import ncp_torch as ncp
from ncp_torch.arrays import as_floats, positive, whole
from ncp_torch.cli import logs
from ncp_torch.cli.experiment import experiment_from, norm_from, problem_from, settings_from
from ncp_torch.cli.job import Job
from ncp_torch.cli.schema import FUNCTION_KEYS
from ncp_torch.cli.startup import postpone_unused_packages
from ncp_torch.cli.values import given, numbers, region_from
from ncp_torch.errors import InputError, NcpWarning
from ncp_torch.files import write_atomically
from ncp_torch.run_folder import POLICY_NAME

if TYPE_CHECKING:
    from ncp_torch.policy.policy import Policy
    from ncp_torch.systems.system import System

# Spreading the starts takes time that grows with the square of their number.
_MOST_STARTS = 20_000
_MOST_ROWS = 20_000_000


def check_count(count: Any) -> None:
    if isinstance(count, int | float) and count > _MOST_STARTS:
        raise InputError(
            f"simulate.count must be at most {_MOST_STARTS:,}, got {count}. Choose fewer, or call ncp.simulate with "
            "starts of your own."
        )
    whole(count, "simulate.count")


def synthesize(job: Job) -> int:
    experiment = experiment_from(job.config)
    postpone_unused_packages()
    from ncp_torch.synthesis.api import run_synthesis

    run = run_synthesis(experiment.system, experiment.region, **experiment.options, output=job.folder)
    return job.conclude(run, experiment.system)


def verify(job: Job) -> int:
    path = job.policy_path()
    if not job.config["logs"] and job.config["system"]["dynamics"] is None:
        raise InputError(
            "verify needs what the policy is to be proved against, got nothing. Pass experiment=NAME or system=NAME, "
            "or logs=PATH for a policy made from logs."
        )
    verdict = logs.verdict(job) if job.config["logs"] else ncp.verify(path, job.system(), **job.functions("constraint"))
    if not verdict:
        print(verdict, file=sys.stderr)
        return 1
    from ncp_torch.policy.plain_words import guarantee_lines

    policy = ncp.load_policy(path)
    job.require_boxes_of(policy)
    print("\n".join([*guarantee_lines(policy, assumptions=False), str(verdict)]))
    if job.config["require_full"] and policy.certificate.coverage < 1:
        raise ncp.NotCertifiedError("require_full is set, but part of the region is not certified. Expand the policy.")
    return 0


def refine(job: Job) -> int:
    policy, system, options = _continued(job)
    from ncp_torch.synthesis.incremental import run_refinement

    return job.conclude(run_refinement(policy, system, **job.config["refine"], **options), system)


def expand(job: Job) -> int:
    if given(job.config["cell"]):
        return _add_cell(job)
    policy, system, options = _continued(job)
    region = region_from(job.config["region"], job.config["system"]["region"])
    from ncp_torch.synthesis.incremental import run_expansion

    return job.conclude(run_expansion(policy, system, region, **options), system)


def _add_cell(job: Job) -> int:
    triple = {key: numbers(value, f"cell.{key}") for key, value in given(job.config["cell"]).items()}
    if len(triple) < 3:
        raise InputError(f"A cell is a triple, got {triple}. Set cell.center, cell.radius and cell.signal.")
    old, system, options = _continued(job)
    from ncp_torch.synthesis.incremental import add_cell

    began = time.perf_counter()
    policy = add_cell(old, system, **triple, constraint=options.get("constraint"))
    job.save(policy, system, {"seconds": time.perf_counter() - began})
    print(f"The cell was accepted. The new policy is {job.folder / POLICY_NAME}")
    return 0


def _continued(job: Job) -> tuple[Policy, System, dict[str, Any]]:
    """The policy to build on, its system, and the keywords for the library."""
    path, settings, problem = job.kept_policy_path(), settings_from(job.config), problem_from(job.config)
    system = job.system()
    policy = ncp.load_policy(path)
    job.require_terms_of(policy, problem)
    postpone_unused_packages()
    same = {"norm": norm_from(job.config["norm"], system), "dt": problem["dt"]}
    return policy, system, settings | same | job.functions(*FUNCTION_KEYS) | {"output": job.folder}


def simulate(job: Job) -> int:
    path, asked = job.policy_path(), job.config["simulate"]
    starts = None if asked["states"] is None else numbers(asked["states"], "simulate.states")
    duration = None if asked["duration"] is None else positive(asked["duration"], "simulate.duration")
    parameters = None if asked["parameters"] is None else numbers(asked["parameters"], "simulate.parameters")
    system, policy = job.system(), ncp.load_policy(path)
    from ncp_torch.certify.verify import system_mismatches
    from ncp_torch.policy.simulate import SUBSTEPS, checked_knots
    from ncp_torch.report import loops

    substeps = 1 if system.discrete else SUBSTEPS
    if duration:
        count = (
            asked["count"] if starts is None else max(as_floats(starts, "simulate.states").size // system.state_dim, 1)
        )
        rows = count * (checked_knots(duration, policy.dt, "simulate.duration") * substeps + 1)
        if rows > _MOST_ROWS:
            raise InputError(
                f"trajectories.csv may have at most {_MOST_ROWS:,} rows, got {rows:,} from {count:,} starts over "
                f"simulate.duration={duration:g}. Choose fewer starts or a shorter duration."
            )
    starts = loops.spread_starts(policy, asked["count"]) if starts is None else starts
    drawn = {"parameters": parameters, "seed": job.config["seed"]}
    if duration:
        result = ncp.simulate(policy, system, starts, duration, **drawn)
    else:
        result = loops.until_settled(policy, system, starts, **drawn)
    write_atomically(job.folder / "trajectories.csv", loops.as_table(policy, result))
    constraint = job.traced_constraint(policy, system)
    if job.config["plots"]:
        loops.save_figures(policy, result, job.folder, constraint)
    if differences := system_mismatches(policy.data, system):
        warnings.warn(f"The guarantee is for another system: {differences[0]}", NcpWarning, stacklevel=1)
    under = (result.norms <= result.envelopes).all(-1)[result.certified]
    print(f"Simulated {len(result.norms)} closed loop(s) up to t = {result.times[-1]:.4g}.")
    print(f"{len(under)} start in the covered set, and {int(under.sum())} of those stay under the certified envelope.")
    for line in loops.task_lines(policy, result, constraint):
        print(line)
    print(f"The largest final norm is {result.norms[:, -1].max():.4g}. The files are in {job.folder}")
    return 0


def export(job: Job) -> int:
    path, asked = job.policy_path(), job.config["export"]
    if asked["format"] not in ("c", "csv", "all"):
        raise InputError(f"export.format must be c, csv or all, got {asked['format']!r}. Choose one of those.")
    policy = ncp.load_policy(path)
    if asked["format"] != "csv":
        system = None if job.config["system"]["dynamics"] is None else job.system()
        written = ncp.export_c(policy, job.folder / "policy.c", asked["name"], dtype=asked["dtype"], system=system)
        print(f"Wrote {job.folder / 'policy.c'}\n{written}")
    if asked["format"] != "c":
        ncp.export_csv(policy, job.folder / "cells.csv")
        print(f"Wrote {job.folder / 'cells.csv'}")
    return 0
