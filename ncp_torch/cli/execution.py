"""Running a job, with errors and warnings as plain lines. As a program, it runs one job of a sweep."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import yaml

from ncp_torch import quiet, stopping
from ncp_torch.arrays import positive
from ncp_torch.cli import commands, logs
from ncp_torch.cli.job import RUN_COMMANDS, Job
from ncp_torch.cli.startup import spare_imports
from ncp_torch.errors import InputError, NcpError, NcpWarning, NotCertifiedError
from ncp_torch.report.gather import JOB_NAME

ERROR_PREFIX = "error: "
COMMANDS: dict[str, Callable[[Job], int]] = {
    "synthesize": commands.synthesize,
    "verify": commands.verify,
    "simulate": commands.simulate,
    "refine": commands.refine,
    "expand": commands.expand,
    "from-data": logs.from_data,
    "export": commands.export,
}
#: Keys that only some commands read. Typed for another, they are a mistake.
_READERS = {
    "policy": set(COMMANDS) - {"synthesize"},
    "logs": {"from-data", "verify"},
    "data": {"from-data", "verify"},
    "refine": {"refine"},
    "cell": {"expand"},
    "export": {"export"},
    "simulate.states": {"simulate"},
    "simulate.parameters": {"simulate"},
    "simulate.duration": {"simulate"},
}


def execute(job: Job) -> int:
    for key, readers in _READERS.items():
        times_cost = key == "simulate.duration" and job.command in RUN_COMMANDS and job.config["cost"]
        if job.typed(key) and job.command not in readers and not times_cost:
            raise InputError(f"{key} is for {', '.join(sorted(readers))}, got it for {job.command}. Drop it.")
    commands.check_count(job.config["simulate"]["count"])
    if job.config["cost"] and job.config["simulate"]["duration"] is not None:
        positive(job.config["simulate"]["duration"], "simulate.duration")
    if job.command not in RUN_COMMANDS:
        return COMMANDS[job.command](job)
    with stopping.watched() as watch, job.files.claimed():
        try:
            status = _run(job, watch)
        finally:
            job.tell_of_earlier_run()
        if not job.files.primary:
            # Lightning kills the first rank, which may still be writing, as soon as another ends with an error.
            watch.number = 0
            return 0
        if status := status or (watch.number and 128 + watch.number):
            print(f"Stopped by {signal.Signals(status - 128).name}. {job.how_to_resume()}", file=sys.stderr)
        return status


def _run(job: Job, watch: stopping.Watch) -> int:
    """A command that makes a policy. Its status is 0, or that of the signal that stopped it."""
    try:
        return COMMANDS[job.command](job)
    except (Exception, KeyboardInterrupt) as error:
        if not job.files.primary and isinstance(error, NotCertifiedError):
            return 0
        # Libraries wrap the KeyboardInterrupt in errors of their own. A checkpoint that was not written is news.
        stopped = isinstance(error, KeyboardInterrupt | stopping.StoppedError)
        stopped |= bool(watch.number) and not isinstance(error, OSError)
        number = signal.Signals(watch.number or (signal.SIGTERM if "SIGTERM" in str(error) else signal.SIGINT))
        with contextlib.suppress(OSError):
            if isinstance(error, NotCertifiedError):
                job.files.begin()
            job.record_failure(f"The run was stopped by {number.name}." if stopped else str(error) or repr(error))
        if not stopped:
            raise
        return 128 + number


def reported(action: Callable[[], int]) -> int:
    """The exit status of `action`. Only a fault that we did not foresee ends in a traceback."""
    with stopping.watched() as watch, quiet.loggers("matplotlib"), quiet.arithmetic():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: object, **more: object) -> None:
            if issubclass(category, NcpWarning):
                print(f"warning: {message}", file=sys.stderr)
            else:
                usual(message, category, *place, **more)  # type: ignore[arg-type]

        warnings.showwarning = show
        try:
            return action()
        except KeyboardInterrupt:
            return watch.interrupted()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (NcpError, OSError) as error:
            fix = "" if isinstance(error, NcpError) else ". Check the path, its permissions and the free space."
            print(f"{ERROR_PREFIX}{error}{fix}", file=sys.stderr)
            return 128 + watch.number if watch.number else 1


def _saved_job(folder: Path) -> Job:
    fields = json.loads((folder / JOB_NAME).read_bytes())
    return Job(fields["command"], yaml.safe_load(fields["config"]), fields["overrides"], folder, fields["sweep"])


if __name__ == "__main__":
    spare_imports()
    sys.exit(reported(lambda: execute(_saved_job(Path(sys.argv[1])))))
