"""The tutorial, followed from top to bottom: its files are saved, and its commands and snippets are run."""

import contextlib
import csv
import io
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ncp_torch as ncp
from ncp_torch.cli import load_system, main

PAGE = (Path(__file__).parent.parent / "docs" / "tutorial.md").read_text()
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
FILE_NAME = re.compile(r"(?:#|//) (\w+\.\w+)\n")
NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[-+]\d+)?")


def run(line):
    """What a command prints. `ncp-torch` runs in this process, to spare its imports, and no server is started."""
    program, *words = shlex.split(line)
    if program == "tensorboard":
        assert words[0] == "--logdir" and list(Path(words[1]).rglob("events.out.*"))
        return ""
    if program != "ncp-torch":
        return subprocess.run([program, *words], check=True, stdout=subprocess.PIPE, text=True).stdout
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(words) == 0, line
    return printed.getvalue()


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """The folder, and each quoted output with what each command of the step before it printed."""
    folder, quotes, printed = tmp_path_factory.mktemp("tutorial"), [], []
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        patch.delitem(sys.modules, "plant", raising=False)
        for language, text in BLOCK.findall(PAGE):
            if name := FILE_NAME.match(text):
                Path(name[1]).write_text(text)
            elif language == "bash":
                printed = [run(line) for line in text.splitlines()]
            elif language == "python":
                exec(compile(text, "tutorial.md", "exec"), {})
            else:
                assert language == "text"
                quotes.append((text, printed))
        sys.modules.pop("plant")
    return folder, quotes


def test_the_quoted_lines_are_printed(followed):
    (summary, (synthesised,)), (constraint, both), (height, (_, looped)) = followed[1]
    assert NUMBER.sub("#", summary) in NUMBER.sub("#", synthesised)
    assert [constraint in printed for printed in both] == [True, True]
    assert looped == height


def test_the_report_and_the_events_hold_what_is_named(followed):
    run_folder = followed[0] / "free"
    assert "Certified all of the region" in (run_folder / "report.html").read_text()
    tags = EventAccumulator(str(next(run_folder.rglob("events.out.*")).parent)).Reload().Tags()
    named = re.findall(r"`(\S+)`", "".join(re.findall(r"^\| `[^|]+", PAGE, re.MULTILINE)))
    assert named and set(named) <= {*tags["scalars"], *tags["images"]}


def test_the_constraint_makes_a_difference(followed):
    folder = followed[0]
    system, starts = load_system(str(folder / "plant.yaml")), [[k / 4, 0.5] for k in range(-12, 13)]
    free, limited = (ncp.load_policy(folder / name / "policy.safetensors") for name in ("free", "limited"))
    fastest = [ncp.simulate(policy, system, starts, 3, 1).states[..., 1].abs().max() for policy in (free, limited)]
    assert fastest[0] > 1.5 > fastest[1]
    assert limited.certificate.coverage == 1


def test_the_offset_grows_with_the_disturbance(followed):
    with open(followed[0] / "sweep" / "results.csv") as file:
        weak, strong = csv.DictReader(file)
    assert weak["status"] == strong["status"] == "full"
    assert float(weak["offset"]) < float(strong["offset"])
