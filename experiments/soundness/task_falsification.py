"""Try to refute constraints, targets, maps and uncertain parameters under every control law, then plant bugs.

    python experiments/soundness/task_falsification.py [--systems 72] [--first 0] [--no-bugs] [--verbose]

Exits 1 if a certificate is refuted, a policy fails `verify`, a forgery passes it, a run crashes, or a planted bug goes
unnoticed.
"""

import argparse
import contextlib
import dataclasses
import sys
import time
import traceback
import warnings

import numpy as np
from falsification import Outcome, row
from forgeries import forged, grazing_wall
from random_tasks import LAWS, random_task
from sharp_tasks import SHARP_TASKS
from task_bugs import TASK_BUGS
from task_refuter import TaskRefuter

import ncp_torch as ncp

# Cells bound each run, so its outcome does not depend on load.
MAX_CELLS, MAX_SECONDS = {"open loop": 500, "gains": 300, "feedback": 60}, 300.0


@dataclasses.dataclass
class TaskOutcome(Outcome):
    """`family` is the control law, and `traits` names what the policy puts to the test."""

    traits: tuple = ()
    forgery_passed: bool = False

    @property
    def wrong(self):
        unverified = bool(self.violations) and not self.verified
        return self.crashed or self.forgery_passed or bool(self.refuted) or unverified


def trial(case, bug=None):
    """For a seed or a name in `SHARP_TASKS`, with a bug planted if asked. The last `verify` is always whole.

    Where the task comes with a wall, there is a policy only if that forgery gets past `verify`, bug and all.
    """
    (task, wall), seed = (SHARP_TASKS[case](), 0) if case in SHARP_TASKS else ((random_task(case), None), case)
    outcome, rng = TaskOutcome(case, task.law, traits=tuple(task.traits)), np.random.default_rng(seed)
    options = {"max_cells": MAX_CELLS[task.law], "max_seconds": MAX_SECONDS} | task.options
    try:
        with TASK_BUGS[bug][1]() if bug else contextlib.nullcontext(), warnings.catch_warnings():
            warnings.simplefilter("ignore", ncp.NcpWarning)
            warnings.filterwarnings("error", "feedback=True found no core", ncp.NcpWarning)
            policy = ncp.synthesize(task.system, task.region, constraint=task.constraint, **options)
            outcome.coverage = policy.certificate.coverage
            if wall:
                policy, task = forged(policy, task, **wall)
                _verify(policy, task).require()
            refuter = TaskRefuter(policy, task)
            outcome.violations = refuter.worst(rng)
        verdict = _verify(policy, task)
    except (ncp.NcpError, ncp.NcpWarning) as error:
        return dataclasses.replace(outcome, refused=isinstance(error, ncp.UnsupportedDynamicsError), note=str(error))
    except Exception:
        return dataclasses.replace(outcome, crashed=True, note=traceback.format_exc())
    outcome.verified, outcome.note = verdict.ok, f"{len(policy)} cells. {verdict}"
    if verdict.ok:
        wall, off_table = grazing_wall(policy, task, refuter.paths, rng)
        if wall:
            outcome.forgery_passed = _verify(*forged(policy, task, **wall)).ok
            outcome.traits += ("forged wall", "forged wall off the table")[: 1 + off_table]
    return outcome


def _verify(policy, task):
    return ncp.verify(policy, task.system, task.constraint)


def campaign(cases, bug, verbose):
    outcomes = []
    for case in cases:
        began = time.process_time()
        outcomes.append(outcome := trial(case, bug))
        if verbose or outcome.crashed or (outcome.wrong and not bug):
            print(f"{time.process_time() - began:.1f} s", outcome, file=sys.stderr, flush=True)
    return outcomes


def bugs_are_caught(verbose):
    """Each bug must be seen by both judges, on a task where the whole certifier claims nothing false."""
    whole = campaign(SHARP_TASKS, None, verbose)
    caught, policies = not any(outcome.wrong for outcome in whole), sum(outcome.verified for outcome in whole)
    print(f"The whole certifier {'passes' if caught else 'FAILS'} on {len(whole)} sharp tasks: {policies} policies.\n")
    print("| left out | `verify` | claims refuted |\n| --- | --- | --- |")
    for bug, (name, _) in TASK_BUGS.items():
        (outcome,) = campaign([name], bug, verbose)
        verdict = "passes" if outcome.verified else "fails" if outcome.violations else "no policy"
        print(f"| {bug} | {verdict} | {', '.join(outcome.refuted) or 'none'} |", flush=True)
        caught &= verdict == "fails" and bool(outcome.refuted)
    return caught


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--systems", type=int, default=72, help="tasks put to the whole certifier")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--no-bugs", action="store_true", help="plant no bugs")
    parser.add_argument("--verbose", action="store_true", help="print each outcome")
    args, began = parser.parse_args(), time.process_time()

    whole = campaign(range(args.first, args.first + args.systems), None, args.verbose)
    counts = "tried | refused | policies | full coverage | pass `verify` | refuted | crashes"
    print(f"| control law | {counts} | deepest breach |")
    print("| --- |" + " ---: |" * 8)
    for law in LAWS:
        print(row(law, [outcome for outcome in whole if outcome.family == law], "constraints"))
    print(row("**all**", whole, "constraints"))
    print(f"\n| policies with | {' | '.join(LAWS)} |\n| --- |" + " ---: |" * len(LAWS))
    traits = [(trait, outcome.family) for outcome in whole if outcome.violations for trait in outcome.traits]
    for trait in sorted({trait for trait, _ in traits}):
        print(f"| {trait} | {' | '.join(str(traits.count((trait, law))) for law in LAWS)} |")
    print(f"\n{sum(outcome.forgery_passed for outcome in whole)} forged walls passed `verify`.\n", flush=True)
    failed = any(outcome.wrong for outcome in whole)
    if not args.no_bugs:
        failed |= not bugs_are_caught(args.verbose)
    print(f"\n{time.process_time() - began:.0f} s of processor time.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
