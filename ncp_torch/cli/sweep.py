"""Sweeps. Each job gets a process of its own, so that even a crash or a kill by the system loses no other job."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from ncp_torch.cli.execution import ERROR_PREFIX
from ncp_torch.cli.job import Job
from ncp_torch.files import write_atomically
from ncp_torch.report import gather, tables

SWEEP_VARIABLE = "NCP_SWEEP"
_HOME_VARIABLE = "NCP_USER_HOME"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")


def run_apart(job: Job, launcher: DictConfig, refusal: str = "") -> None:
    """Run the job, unless its config was refused, and record how it ended in its folder."""
    record = {"command": job.command, "overrides": job.overrides, "sweep": job.sweep}
    if not refusal:
        record |= {"system": job.config["system"]["name"], "config": yaml.safe_dump(job.config | {"progress": False})}
        write_atomically(job.folder / gather.JOB_NAME, json.dumps(record, indent=2))
    with _turn(job, launcher):
        error, stop = (refusal, 0) if refusal else _run_process(job, _environment(launcher))
    write_atomically(job.folder / gather.JOB_NAME, json.dumps(record | {"finished": True, "error": error}, indent=2))
    print(f"{'failed' if error else 'done'}: {job.folder}", flush=True)
    if stop:
        raise SystemExit(128 + stop)


def _run_process(job: Job, environment: dict[str, str]) -> tuple[str, int]:
    """What went wrong, if anything, and the signal that told us to stop, if any."""
    log, stops = job.folder / "job.log", []
    # -P keeps a user's own random.py or yaml.py from hiding the real one.
    command = [sys.executable, "-P", "-m", "ncp_torch.cli.execution", str(job.folder)]
    with open(log, "wb") as output:
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT, env=environment)

    def stop(number: int, _frame: object) -> None:
        stops.append(number)
        # A terminal sends Ctrl-C to the job too, and a second one would lose its files. SIGTERM can be repeated.
        process.terminate()

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, stop) for number in numbers}
    try:
        status = process.wait()
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    return _failure(status, log), next(iter(stops), 0)


def _failure(status: int, log: Path) -> str:
    if status == 0:
        return ""
    if status < 0 or status > 128:
        return f"The job was ended by signal {abs(status) % 128}."
    lines = log.read_text(errors="replace").strip().splitlines()
    said = [line.removeprefix(ERROR_PREFIX) for line in lines if line.startswith(ERROR_PREFIX)]
    return (said or lines or [f"The job ended with status {status}."])[-1]


def _environment(launcher: DictConfig) -> dict[str, str]:
    """joblib and Ray put a worker's share of the cores in OMP_NUM_THREADS. For submitit it is cpus_per_task."""
    environment = dict(os.environ)
    if _HOME_VARIABLE in environment:
        environment["HOME"] = environment[_HOME_VARIABLE]
    threads = str(launcher.cpus_per_task or 1) if "cpus_per_task" in launcher else environment.get("OMP_NUM_THREADS")
    return environment | (dict.fromkeys(_THREAD_VARIABLES, threads.partition(",")[0]) if threads else {})


@contextlib.contextmanager
def _turn(job: Job, launcher: DictConfig) -> Iterator[None]:
    """submitit's local launcher starts every job at once, so they wait here for a free share of the cores."""
    if not launcher._target_.endswith("submitit_launcher.LocalLauncher"):
        yield
        return
    import fcntl

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    while True:
        for share in range(max(cores // (launcher.cpus_per_task or 1), 1)):
            with open(Path(launcher.submitit_folder.partition("%j")[0]) / f"share{share}.lock", "w") as lock:
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    continue
                yield
                return
        time.sleep(0.2)


def print_table(folders: Sequence[Path], csv_path: Path, sweep: str | None = None) -> list[tables.Row]:
    rows = gather.gather(folders, sweep)
    columns = gather.columns(rows, gather.FIGURES + gather.FURTHER_FIGURES)
    brief = [row | {"message": _brief(str(row.get("message") or ""))} for row in rows]
    print(tables.markdown(brief, gather.columns(rows)))
    # The mark makes spreadsheets read the file as UTF-8, and is needed only if it is not ASCII.
    text = tables.as_csv([columns, *([row.get(name) for name in columns] for row in rows)])
    write_atomically(csv_path, text if text.isascii() else f"\ufeff{text}")
    print(f"\nThe table, with whole messages, is in {csv_path}")
    return rows


def _brief(message: str) -> str:
    return message if len(message) <= 80 else f"{message[:77]}..."


class Summary(Callback):
    """Ends a sweep with its table, and with an error status if any job failed."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        rows = print_table([folder], folder / "results.csv", os.environ[SWEEP_VARIABLE])
        if failed := sum(row["status"] in ("failed", "unfinished") for row in rows):
            raise SystemExit(f"{ERROR_PREFIX}{failed} of {len(rows)} jobs failed. Each job's folder has its job.log.")


class OfflineRay(Callback):
    """Keeps a local Ray instance from contacting other hosts. Ray reads all of this before or as it starts."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        # Even with statistics off, Ray asks the cloud metadata addresses where it runs, unless its home has this file.
        home = Path(config.hydra.sweep.dir).resolve() / ".ray"
        try:
            write_atomically(home / "ray_bootstrap_config.yaml", "provider: {type: local}\n")
        except OSError as error:
            # Hydra would turn the error into a warning, and start Ray.
            raise SystemExit(f"{ERROR_PREFIX}{error}") from error
        os.environ[_HOME_VARIABLE] = str(Path.home())
        os.environ["HOME"] = str(home)
        os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
        # Despite its name, this makes Ray use the loopback address on any system, not the route to a public host.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
