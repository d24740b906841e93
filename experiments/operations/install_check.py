"""Install from a wheel and from a local git URL, and with each, from an empty folder, synthesise, verify and export.

    python experiments/operations/install_check.py [--fresh]

Both come from the last commit, and make an open-loop policy and one with feedback.
Each gets a new environment, which borrows this one's dependencies unless --fresh.
"""

import argparse
import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

from ncp_torch.report.tables import markdown

ROOT = Path(__file__).resolve().parents[2]
EXPERIMENTS = ("pendulum", "pendulum_swingup")  # open-loop signals, and feedback
# Nothing may lead an import back to the checkout.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def run(*words, cwd):
    result = subprocess.run([str(word) for word in words], cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{' '.join(map(str, words))} failed:\n{result.stdout}{result.stderr}")
    return result.stdout.strip()


def solve(command, name, folder):
    run(command, "synthesize", f"experiment={name}", f"hydra.run.dir={name}", "require_full=true", cwd=folder)
    verdict = run(command, "verify", f"experiment={name}", f"policy={name}/policy.safetensors", cwd=folder)
    run(command, "export", f"policy={name}", f"hydra.run.dir={name}", cwd=folder)
    report = json.loads((folder / name / "report.json").read_text())
    return report | {"experiment": name, "verify": verdict.splitlines()[-1]}


def check(source, home, fresh):
    venv.create(home / "env", with_pip=True)
    python, command, empty = home / "env/bin/python", home / "env/bin/ncp-torch", home / "empty"
    empty.mkdir()
    options = ["-c", ROOT / "constraints.txt"] if fresh else ["--no-deps"]
    run(python, "-m", "pip", "install", *options, source, cwd=empty)
    if not fresh:
        packages = run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))", cwd=empty)
        Path(packages, "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    for module in ("ncp_torch", "ncp_torch.conf"):
        location = run(python, "-c", f"import {module}; print({module}.__file__)", cwd=empty)
        if not Path(location).is_relative_to(home):
            sys.exit(f"{module} was imported from {location}, not from the new environment.")
    return [solve(command, name, empty) for name in EXPERIMENTS]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fresh", action="store_true", help="install every dependency again: several GB")
    fresh, rows = parser.parse_args().fresh, []
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        run("git", "clone", "--quiet", ROOT, "clone", cwd=scratch)
        run(sys.executable, "-m", "build", "--outdir", "dist", "clone", cwd=scratch)
        sources = {"wheel": next(scratch.glob("dist/*.whl")), "git": f"git+{ROOT.as_uri()}"}
        for kind, source in sources.items():
            rows += [row | {"installed from": kind} for row in check(source, scratch / kind, fresh)]
    print(markdown(rows, ["installed from", "experiment", "cells", "coverage", "settling_time", "verify"]))


if __name__ == "__main__":
    main()
