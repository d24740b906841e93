"""One command with its config, and the files that it leaves in its folder."""

from __future__ import annotations

import functools
import json
import re
import shlex
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from omegaconf import OmegaConf

import ncp_torch as ncp
from ncp_torch import stopping
from ncp_torch.arrays import as_vector
from ncp_torch.cli.dynamics import system_from
from ncp_torch.cli.user_code import UserCode
from ncp_torch.cli.values import boxes_from
from ncp_torch.errors import InputError, MissingFileError, NcpWarning
from ncp_torch.files import user_path, write_atomically
from ncp_torch.report import page
from ncp_torch.report.gather import JOB_NAME, REPORT_NAME
from ncp_torch.run_folder import CONFIG_NAME, POLICY_NAME, RunFolder

if TYPE_CHECKING:
    from ncp_torch.policy.policy import Policy
    from ncp_torch.synthesis.run import Run
    from ncp_torch.systems.system import System
    from ncp_torch.systems.traced import ConstraintFunction

LOG_NAME = "job.log"
#: The commands whose folder holds a policy and its report.
RUN_COMMANDS = ("synthesize", "refine", "expand", "from-data")
RESULTS = (POLICY_NAME, REPORT_NAME, CONFIG_NAME, "next_starts.csv", page.PAGE_NAME, *page.PICTURES)


@dataclass(frozen=True)
class Job:
    """`overrides` are as the user typed them. `sweep` tells the launches that shared a folder apart."""

    command: str
    config: dict[str, Any]
    overrides: list[str]
    folder: Path
    sweep: str | None = None

    @functools.cached_property
    def files(self) -> RunFolder:
        """The folder as it was when this was first asked for. In a sweep, the job's record and log are the sweep's."""
        return RunFolder(self.folder, RESULTS if self.sweep else (*RESULTS, JOB_NAME, LOG_NAME))

    @functools.cached_property
    def _code(self) -> UserCode:
        return UserCode()

    def system(self) -> System:
        return system_from(self.config["system"], self._code)

    def functions(self, *keys: str) -> dict[str, Any]:
        """Those of the keywords `constraint` and `cost` that are among `keys` and are set."""
        return self._code.functions(self.config, keys)

    def typed(self, key: str) -> bool:
        """Whether the command line itself sets `key`, or anything below it."""
        return any(text.lstrip("+").startswith((f"{key}=", f"{key}.")) for text in self.overrides)

    def policy_path(self) -> Path:
        """`policy` names a file, or the folder of a run."""
        if not self.config["policy"]:
            raise InputError(f"{self.command} needs a policy, got none. Pass policy=FOLDER/{POLICY_NAME}.")
        path = user_path(self.config["policy"])
        path = path / POLICY_NAME if path.is_dir() else path
        if not path.is_file():
            raise MissingFileError(f"There is no policy file at {path}. Name the {POLICY_NAME} that a run wrote.")
        return path

    def kept_policy_path(self) -> Path:
        """The path of a policy that this job builds on, and so must leave as it is."""
        path, target = self.policy_path(), self.folder / POLICY_NAME
        if target.exists() and target.samefile(path):
            raise InputError(
                f"{self.command} never overwrites its input, but the run folder {self.folder} holds {path}. "
                "Choose another folder with hydra.run.dir=..."
            )
        return path

    def require_terms_of(self, policy: Policy, problem: dict[str, Any]) -> None:
        """A job that builds on a policy keeps its terms. One that is typed and differs is refused, not ignored."""
        from ncp_torch.policy.laws import FEEDBACK, FIRST_READING_GAINS

        self.require_boxes_of(policy)
        claim = policy.certificate
        own = {"rate": claim.rate, "epsilon": policy.data.epsilon.tolist(), "gains": policy.law == FIRST_READING_GAINS}
        own |= {"disturbance": claim.disturbance or 0, "measurement_error": claim.measurement_error or 0}
        own |= {"horizon": policy.dt * policy.signals.shape[1], "feedback": policy.law == FEEDBACK}
        # A horizon is cut to whole knots, and refinement may have raised the rate.
        rooms = {"horizon": (0, policy.dt * (1 - 1e-6)), "rate": (claim.rate, 0)}
        if policy.law == FEEDBACK:
            # These two had no effect, and the horizon was only a limit.
            del own["epsilon"], own["gains"]
            rooms["horizon"] = (0, np.inf)
        for key, value in own.items():
            if not self.typed(key) or problem[key] is None:
                continue
            asked = as_vector(problem[key], key, len(policy.data.x_star))
            room = rooms.get(key, (0, 0))
            excess, rounding = asked - np.asarray(value, float), 1e-9 * np.abs(asked)
            if np.any(excess < -room[0] - rounding) or np.any(excess > room[1] + rounding):
                raise InputError(
                    f"{self.command} keeps the policy's {key}, {value}, got {key}={problem[key]}. "
                    "Drop that key, or make a new policy."
                )

    def require_boxes_of(self, policy: Policy) -> None:
        """A box in the config must not pass for proved when the policy was made with another."""
        constraints = policy.data.constraints
        own = {"keep_in": constraints.keep_in, "avoid": list(constraints.avoid) or None, "target": policy.data.target}
        for key, asked in boxes_from(self.config).items():
            if set(asked) != set(constraints.avoid) if key == "avoid" else asked != own[key]:
                raise InputError(
                    f"{self.command} keeps the policy's {key}, {own[key]}, got {asked}. Set {key}=null, or make a "
                    "new policy."
                )

    def save(
        self,
        policy: Policy,
        system: System | None,
        record: dict[str, Any],
        stopped: bool = False,
        further: Callable[[], None] = lambda: None,
    ) -> None:
        """All the files of a result, the policy first, and its plain lines. Once `stopped`, nothing is simulated.

        `record` is what the report says about the run, as opposed to the policy. `further` writes the command's own
        files.
        """
        from ncp_torch.policy.plain_words import guarantee_lines
        from ncp_torch.report import cost
        from ncp_torch.report.summary import as_json, policy_report

        origin = {"command": self.command, "overrides": self.overrides} | ({"sweep": self.sweep} if self.sweep else {})
        with stopping.deferred() as watch:
            self.files.begin()
            policy.save(self.folder / POLICY_NAME)
            write_atomically(self.folder / CONFIG_NAME, OmegaConf.to_yaml(_uninterpolated(self.config)))
            size = {"megabytes": (self.folder / POLICY_NAME).stat().st_size / 1e6}
            costs = {} if system is None or stopped or watch.number else self._costs(policy, system)
            report = policy_report(policy, system) | size | costs | record | origin
            write_atomically(self.folder / REPORT_NAME, as_json(report))
            lines = guarantee_lines(policy) + ([cost.cost_line(costs)] if costs else [])
        print("\n".join(lines), flush=True)
        try:
            further()
            if self.config["plots"]:
                self.plot(policy, None if stopped or watch.number else system)
        finally:
            self._write_page(policy, lines, report)

    def plot(self, policy: Policy, system: System | None) -> None:
        """Without a system, only the cells are drawn."""
        from ncp_torch.report.pictures import draw_run

        draw_run(policy, system, self.traced_constraint(policy, system), self.config["simulate"]["count"], self.folder)

    def _costs(self, policy: Policy, system: System) -> dict[str, Any]:
        if not (named := self.functions("cost")):
            return {}
        from ncp_torch.report.cost import cost_record
        from ncp_torch.report.rollouts import Plant
        from ncp_torch.systems.traced import RunningCost

        try:
            cost = RunningCost(named["cost"], system, policy.data.region_boxes)
            return cost_record(policy, Plant(system, policy.dt), cost, self.config["simulate"]["duration"])
        except ncp.NcpError as error:
            warnings.warn(f"The cost was not simulated. {error}", NcpWarning, stacklevel=1)
            return {}

    def traced_constraint(self, policy: Policy, system: System | None) -> ConstraintFunction | None:
        """For simulated loops: the config's constraint function, if it is the policy's."""
        record = policy.data.constraints.function
        if system is None or not record or not (named := self.functions("constraint")):
            return None
        from ncp_torch.systems.traced import ConstraintFunction

        function = ConstraintFunction(named["constraint"], system, policy.data.region_boxes)
        return None if function.mismatch(record) else function

    def _write_page(self, policy: Policy, lines: list[str], report: dict[str, Any]) -> None:
        claim = policy.certificate
        sections = {
            "What is certified": lines,
            "What is left out": [report["shortfall"]] if report.get("shortfall") else [],
            # Those of a weaker certificate are among the lines.
            "What the proof rests on": claim.assumptions if claim.kind == "enclosure" else (),
        }
        facts = {
            "command": shlex.join(["ncp-torch", self.command, *self.overrides]),
            "time": f"{report['seconds']:.1f} s",
            "controller": f"a new input every {policy.dt:g}, {'with' if report['feedback'] else 'without'} feedback "
            "at each knot",
            "folder": str(self.folder),
            POLICY_NAME: f"the policy and its certificate, {report['megabytes']:.3g} MB",
            REPORT_NAME: "these figures and more, for programs",
            CONFIG_NAME: "every key of the run",
        }
        page.write_page(self.folder, policy.data.name, sections, facts)

    def conclude(self, run: Run, system: System) -> int:
        """Write a run's files and return the exit status. Other ranks leave that to the first."""
        if not run.primary:
            return 0
        from ncp_torch.report.summary import run_record

        self.save(run.policy, system, run_record(run, system), stopped=bool(run.signal_number))
        watch = stopping.current()
        stop = run.signal_number or (watch.number if watch else 0)
        try:
            # Being stopped is no failure to reach full coverage.
            run.checked(self.config["require_full"] and not stop)
        finally:
            files = f"The policy, {page.PAGE_NAME} and the other files are in {self.folder}"
            print(f"It took {run.seconds:.1f} s. {files}", flush=True)
        return stop and 128 + stop

    def record_failure(self, message: str) -> None:
        """After a run has begun and made no policy, nothing in its folder may pass for its result."""
        if not self.files.begun or ((self.folder / REPORT_NAME).exists() and not self.files.is_old(REPORT_NAME)):
            return
        self.files.withdraw(POLICY_NAME)
        if not self.sweep and any(self.folder.iterdir()):
            record = {"command": self.command, "overrides": self.overrides, "system": self.config["system"]["name"]}
            write_atomically(
                self.folder / JOB_NAME, json.dumps(record | {"finished": True, "error": message}, indent=2)
            )

    def tell_of_earlier_run(self) -> None:
        if self.files.earlier:
            print(f"The files of the earlier run in this folder are kept in {self.files.earlier}", file=sys.stderr)
        elif self.files.primary and self.files.is_old(REPORT_NAME):
            print(f"This run wrote nothing: the files in {self.folder} are an earlier run's.", file=sys.stderr)

    def how_to_resume(self) -> str:
        if self.files.resumable:
            return f"To continue, repeat the command with {as_override('resume', self.folder)}"
        if self.config["resume"]:
            return f"To continue, repeat the command, still with {as_override('resume', self.config['resume'])}"
        return "There is no checkpoint to resume from. Repeat the command to start again."


def as_override(key: str, path: object) -> str:
    """Quoted for Hydra and for the shell, where it has to be."""
    if re.fullmatch(r"[\w/.+-]+", str(path), re.ASCII):
        return f"{key}={path}"
    escaped = str(path).replace('"', r"\"").replace("${", r"\${")
    return shlex.quote(f'{key}="{escaped}"')


def _uninterpolated(value: Any) -> Any:
    """Resolved text that holds `${` must read back as itself."""
    if isinstance(value, dict):
        return {key: _uninterpolated(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_uninterpolated(entry) for entry in value]
    return value.replace("${", r"\${") if isinstance(value, str) else value
