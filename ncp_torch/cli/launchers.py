"""What each Hydra launcher needs so that its jobs share the cores and stay on this machine."""

from __future__ import annotations

import atexit
import contextlib
import os
import shutil
import site
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from ncp_torch.cli.execution import ERROR_PREFIX
from ncp_torch.files import write_atomically

_HOME_VARIABLE = "NCP_USER_HOME"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")


def job_environment(launcher: DictConfig) -> dict[str, str]:
    """joblib and Ray put a worker's share of the cores in OMP_NUM_THREADS. For submitit it is cpus_per_task."""
    environment = dict(os.environ)
    if _HOME_VARIABLE in environment:
        environment["HOME"] = environment[_HOME_VARIABLE]
    threads = str(launcher.cpus_per_task or 1) if "cpus_per_task" in launcher else environment.get("OMP_NUM_THREADS")
    return environment | (dict.fromkeys(_THREAD_VARIABLES, threads.partition(",")[0]) if threads else {})


@contextlib.contextmanager
def turn(launcher: DictConfig) -> Iterator[None]:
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


class OfflineRay(Callback):
    """Keeps a local Ray instance from contacting other hosts. Ray reads all of this before or as it starts."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        # Even with statistics off, Ray asks the cloud metadata addresses where it runs, unless its home has this file.
        try:
            home = Path(tempfile.mkdtemp(prefix="ncp-ray-"))
            atexit.register(shutil.rmtree, home, ignore_errors=True)
            write_atomically(home / "ray_bootstrap_config.yaml", "provider: {type: local}\n")
        except OSError as error:
            # Hydra would turn the error into a warning, and start Ray.
            raise SystemExit(f"{ERROR_PREFIX}{error}") from error
        os.environ[_HOME_VARIABLE] = str(Path.home())
        os.environ["PYTHONUSERBASE"] = site.getuserbase()
        os.environ["HOME"] = str(home)
        os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
        # Despite its name, this makes Ray use the loopback address on any system, not the route to a public host.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
