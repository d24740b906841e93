"""Run each benchmark from the command line, verify it, and print the table of docs/benchmarks/synthesis.md.

python experiments/performance/benchmarks.py [NAME ...|feedback] [KEY=VALUE ...]

Each run is a fresh process with an empty kernel cache ("cold") or a filled one. Policies go to outputs/benchmarks.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ncp_torch.report.tables import markdown

OUTPUT = Path("outputs/benchmarks")
COMMAND = [sys.executable, "-m", "ncp_torch.cli"]
# The most cells, seconds and gigabytes. The expanded unicycle's time is half of the unicycle's own.
LIMITS = {
    "pendulum": (800, 5, 2),
    "duffing": (200, 3, 2),
    "van_der_pol": (450, 4, 2),
    "path_tracking": (700, 10, 2),
    "pendulum_weak": (5_000, 30, 4),
    "pendulum_damped": (6_000, 20, 4),
    "pendulum_gym": (40_000, 90, 4),
    "unicycle": (25_000, 60, 4),
    "unicycle_v2": (45_000, 90, 4),
    "unicycle_expanded": (35_000, None, 4),
    "cartpole": (30_000, 30, 6),
    "quadrotor": (120_000, 120, 6),
}
# With feedback: the most cells and seconds, and the latest settling time at 0.01 or to the target.
# All get 8 GB, and a file of 200 MB.
FEEDBACK_LIMITS = {
    "pendulum_swingup": (700, 20, 15),
    "cartpole_balance": (200, 20, 15),
    "quadrotor_flip": (500, 120, 20),
    "cartpole_swingup": (20_000, 600, 25),
    "cartpole_two_stage": (30_000, 1200, 25),
    "quadrotor_agile": (500, 180, 20),
    "acrobot_swingup": (3_000, 600, 25),
    "quadrotor_3d": (3_000, 600, 20),
    "cartpole_track": (5_000, 600, 25),
    "quadrotor_wall": (500, 300, 25),
    "maze": (50_000, 300, 250),
    "pendulum_v1": (5_000, 120, 15),
    "pendulum_uncertain": (5_000, 120, 25),
    "cartpole_uncertain": (5_000, 300, 25),
}
# The least share of the free region, where that is not all of it.
COVERAGE = {"maze": 0.9}


def run(*arguments, **environment):
    """The exit status, wall time and peak gigabytes of one command."""
    began = time.perf_counter()
    process = subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.DEVNULL, env=os.environ | environment)
    _, status, usage = os.wait4(process.pid, 0)
    return status, time.perf_counter() - began, usage.ru_maxrss / 2**20


def report_of(name):
    return json.loads((OUTPUT / name / "report.json").read_text())


def measure(name, overrides, folder=None, **environment):
    most_cells, most_seconds, most_memory = LIMITS[name]
    command, folder = ["synthesize"], folder or name
    if name == "unicycle_expanded":
        command, most_seconds = ["expand", f"policy={OUTPUT / 'unicycle'}"], report_of("unicycle")["seconds"] / 2
    keys = [f"experiment={name}", f"hydra.run.dir={OUTPUT / folder}", "progress=false", *overrides]
    status, wall, memory = run(*command, *keys, **environment)
    if status:
        return {"experiment": folder, "met": "no: the run failed"}
    report = report_of(folder)
    verified = run("verify", f"experiment={name}", f"policy={OUTPUT / folder}")[0] == 0
    proved = verified and report["coverage"] == 1 and report["certificate"]["kind"] == "enclosure"
    within = report["cells"] <= most_cells and report["seconds"] <= most_seconds and memory <= most_memory
    return {
        "experiment": folder,
        "rate": report["rate"],
        "gain": f"{report['gain']:.3g}",
        "offset": f"{report['offset']:.2g}",
        "cells (limit)": f"{report['cells']:,} ({most_cells:,})",
        "seconds (limit)": f"{report['seconds']:.1f} ({most_seconds:.3g})",
        "whole command": f"{wall:.0f} s",
        "GB": f"{memory:.1f}",
        "met": "yes" if proved and within else "no: over a limit" if proved else "no: not proved",
    }


def measure_feedback(name, overrides):
    """`verify` is timed here, without imports, as synthesis is."""
    import ncp_torch as ncp
    from ncp_torch.cli import load_experiment

    keys = [f"experiment={name}", f"hydra.run.dir={OUTPUT / name}", "progress=false", *overrides]
    status, _, memory = run("synthesize", *keys)
    if status:
        return {"experiment": name, "met": "no: the run failed"}
    report, system, verify = report_of(name), load_experiment(name).system, ncp.verify
    began = time.perf_counter()
    proved = bool(verify(OUTPUT / name / "policy.safetensors", system)) and report["coverage"] >= COVERAGE.get(name, 1)
    verifying = time.perf_counter() - began
    figures = (report["cells"], report["seconds"], report["settling_time"], memory, report["megabytes"])
    within = all(figure <= limit for figure, limit in zip(figures, (*FEEDBACK_LIMITS[name], 8, 200), strict=True))
    return {
        "experiment": name,
        "states": system.state_dim,
        "dt": report["dt"],
        "coverage": f"{report['coverage']:.3g}",
        "cells": f"{report['cells']:,}",
        "seconds": f"{report['seconds']:.1f}",
        "verify": f"{verifying:.1f}",
        "settles": f"{math.ceil(10 * report['settling_time']) / 10:.1f}",
        "offset": f"{report['offset']:.0e}",
        "GB": f"{memory:.1f}",
        "MB": f"{report['megabytes']:.1f}",
        "met": "yes" if proved and within else "no: over a limit" if proved else "no: not proved",
    }


def main(arguments):
    overrides = [argument for argument in arguments if "=" in argument]
    names = [argument for argument in arguments if "=" not in argument] or [*LIMITS, "feedback"]
    with_feedback = [name for name in FEEDBACK_LIMITS if name in names or "feedback" in names]
    rows = []
    if open_loop := [name for name in names if name not in (*FEEDBACK_LIMITS, "feedback")]:
        with tempfile.TemporaryDirectory() as cache:
            rows += [measure("pendulum", overrides, "pendulum-cold", NUMBA_CACHE_DIR=cache)]
            rows += [measure(name, overrides, NUMBA_CACHE_DIR=cache) for name in open_loop]
        print(markdown(rows, list(max(rows, key=len))))
    if more := [measure_feedback(name, overrides) for name in with_feedback]:
        print(markdown(more, list(max(more, key=len))))
    rows += more
    return any(row["met"] != "yes" for row in rows)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
