"""Running a job, with errors and warnings as plain lines. As a program, it runs one job of a sweep."""

from __future__ import annotations

import json
import os
import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import yaml

from ncp_torch.arrays import whole
from ncp_torch.cli import commands, logs
from ncp_torch.cli.job import Job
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
    "simulate.duration": {"simulate"},
}


def execute(job: Job) -> int:
    for key, readers in _READERS.items():
        if job.typed(key) and job.command not in readers:
            raise InputError(f"{key} is for {', '.join(sorted(readers))}, got it for {job.command}. Drop it.")
    whole(job.config["simulate"]["count"], "simulate.count")
    try:
        return COMMANDS[job.command](job)
    except NotCertifiedError:
        # Every rank finds this out. If another one failed too, Lightning would kill the first before it has spoken.
        if os.environ.get("LOCAL_RANK", "0") != "0":
            return 0
        raise


def reported(action: Callable[[], int]) -> int:
    """The exit status of `action`. Only a fault that we did not foresee ends in a traceback."""
    with warnings.catch_warnings():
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
            print("Interrupted.", file=sys.stderr)
            return 128 + signal.SIGINT
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (NcpError, OSError) as error:
            fix = "" if isinstance(error, NcpError) else ". Check the path, its permissions and the free space."
            print(f"{ERROR_PREFIX}{error}{fix}", file=sys.stderr)
            return 1


def _saved_job(folder: Path) -> Job:
    fields = json.loads((folder / JOB_NAME).read_bytes())
    return Job(fields["command"], yaml.safe_load(fields["config"]), fields["overrides"], folder, fields["sweep"])


if __name__ == "__main__":
    sys.exit(reported(lambda: execute(_saved_job(Path(sys.argv[1])))))
