"""Make an environment with the lowest versions that pyproject.toml allows, for running the tests in.

    python experiments/operations/lowest_versions.py FOLDER
    FOLDER/bin/python -m pytest -q -n 2 --dist loadfile

It holds this checkout with its `dev` extra. Every requirement with a floor is pinned to it; pip chooses the rest.
On Linux the lowest torch is a CUDA build, which takes several GB.
"""

import argparse
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[2]


def floors():
    """`name==version` for each `name>=version` among the dependencies and extras."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    requirements = map(Requirement, project["dependencies"] + extras)
    return sorted(
        {f"{r.name}=={bound.version}" for r in requirements for bound in r.specifier if bound.operator == ">="}
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="where the environment goes; one that is there is brought up to date")
    folder = parser.parse_args().folder.resolve()
    python, pins = folder / "bin/python", folder / "lowest.txt"
    if not python.exists():
        if folder.exists() and (folder.is_file() or any(folder.iterdir())):
            parser.error(f"The folder must be new, empty or an environment, got {folder}. Choose another.")
        venv.create(folder, with_pip=True)
    pins.write_text("\n".join(floors()) + "\n")
    if subprocess.run([python, "-m", "pip", "install", "--quiet", "-c", pins, "-e", f"{ROOT}[dev]"]).returncode:
        sys.exit(f"The versions in {pins} could not be installed. If two conflict, raise a floor in pyproject.toml.")
    print(f"Run the tests with: {python} -m pytest -q -n 2 --dist loadfile")


if __name__ == "__main__":
    main()
