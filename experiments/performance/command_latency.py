"""How long the command takes to answer when it has no work to do, to draw a large table, and around a small run.

python experiments/performance/command_latency.py [--against COMMIT] [--repeats N]

With --against, the small run alternates between this checkout and that commit, in the same environment.
"""

import argparse
import compileall
import io
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import torch

import ncp_torch as ncp
from ncp_torch.cli import load_experiment
from ncp_torch.report import cells, style
from ncp_torch.report.tables import markdown

OUTPUT = Path("outputs/command_latency")
CHECKOUT = Path(__file__).resolve().parents[2]
SMALL_RUN = "synthesize experiment=pendulum"
QUESTIONS = ["--help", "list", "synthesize experiment=pendulum rat=1", "synthesize experiment=pendulum rate=0"]


def median_seconds(action):
    times = []
    for _ in range(3):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return round(statistics.median(times), 2)


def ask(words):
    command = [sys.executable, "-m", "ncp_torch.cli", *words.split()]
    result = subprocess.run(command, cwd=OUTPUT, capture_output=True, text=True)
    assert result.stderr.startswith("error: ") if "=" in words else result.returncode == 0, result.stderr


def finely_cut(policy, count):
    """The policy's cells in slices, at least `count` in all. It is for drawing only."""
    pieces = -(-count // len(policy))
    tensors = {name: value.repeat_interleave(pieces, 0) for name, value in policy.named_buffers()}
    places = ((2 * torch.arange(pieces) + 1) / pieces - 1).repeat(len(policy))
    tensors["centers"][:, 0] += places * tensors["radii"][:, 0]
    tensors["radii"][:, 0] /= pieces
    return ncp.Policy(tensors | {"signals": policy.signals}, policy.data, policy.certificate)


def installed(commit):
    """A copy of the package at that commit, or as it is here, with its bytecode as after `pip install`."""
    root = (OUTPUT / "code" / (commit or "checkout")).resolve()
    shutil.rmtree(root, ignore_errors=True)
    source = CHECKOUT
    if commit:
        source, command = root / "source", ["git", "-C", CHECKOUT, "archive", commit, "ncp_torch", "conf"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(source, filter="data")
    shutil.copytree(source / "ncp_torch", root / "ncp_torch", ignore=shutil.ignore_patterns("conf", "__pycache__"))
    shutil.copytree(source / "conf", root / "ncp_torch" / "conf")
    compileall.compile_dir(root / "ncp_torch", quiet=1)
    return root


def small_run(root):
    """Seconds on the clock and on the processors, and those that the report counts as work."""
    shutil.rmtree(root / "run", ignore_errors=True)
    command = [sys.executable, "-m", "ncp_torch.cli", *SMALL_RUN.split(), "hydra.run.dir=run"]
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run(command, cwd=root, env=os.environ | {"PYTHONPATH": str(root)}, capture_output=True, check=True)
    whole, after = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    work = json.loads((root / "run" / "report.json").read_text())["seconds"]
    processor = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return {"whole": whole, "work": work, "added": whole - work, "processor": processor}


def compare_small_runs(commits, repeats):
    roots = {commit or "this checkout": installed(commit) for commit in commits}
    # The first round fills the caches of Numba and Matplotlib.
    rounds = [{name: small_run(root) for name, root in roots.items()} for _ in range(1 + repeats)][1:]
    rows = [
        {"code": name}
        | {key: round(statistics.median(runs[name][key] for runs in rounds), 2) for key in rounds[0][name]}
        | {"files": " ".join(sorted(path.name for path in (root / "run").iterdir()))}
        for name, root in roots.items()
    ]
    print(f"ncp-torch {SMALL_RUN}, medians of {repeats} in seconds:\n\n{markdown(rows, list(rows[0]))}\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--repeats", type=int, default=5)
    asked = parser.parse_args()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    compare_small_runs([asked.against, None] if asked.against else [None], asked.repeats)
    times = {f"ncp-torch {words}": median_seconds(lambda words=words: ask(words)) for words in QUESTIONS}
    experiment = load_experiment("duffing")
    policy = finely_cut(ncp.synthesize(experiment.system, experiment.region, **experiment.options), 100_000)
    times["cells.png of 100,000 cells"] = median_seconds(
        lambda: style.save(cells.cells_figure(policy), OUTPUT / "cells.png")
    )
    print(markdown([{"task": task, "seconds": seconds} for task, seconds in times.items()], ["task", "seconds"]))


if __name__ == "__main__":
    main()
