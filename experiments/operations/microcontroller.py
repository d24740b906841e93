"""Export benchmark policies in float32 for a Cortex-M4: the margins that it takes, and the bytes.

Each experiment is synthesised as it stands, and again with the margins that the refusal names. Needs Debian's
gcc-arm-none-eabi.
"""

import argparse
import json
import re
import subprocess
import tempfile
from pathlib import Path

import ncp_torch as ncp
from ncp_torch.cli import load_experiment

CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-Os"]
WARNINGS = ["-std=c99", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
EXPERIMENTS = ["pendulum", "pendulum_swingup", "van_der_pol_feedback", "cartpole_balance"]


def exported(experiment, path):
    """The policy, its export, and the margins that had to be added."""
    system, margins = experiment.system, {}
    policy = ncp.synthesize(system, experiment.region, **experiment.options)
    try:
        return policy, ncp.export_c(policy, path, dtype="float32", system=system), margins
    except ncp.NotCertifiedError as refusal:
        margins = {name: json.loads(bound) for name, bound in re.findall(r"(\w+)=(\[.*?\])", str(refusal))}
        if not margins:
            raise
    policy = ncp.synthesize(system, experiment.region, **experiment.options | margins)
    return policy, ncp.export_c(policy, path, dtype="float32", system=system), margins


def sections(path):
    """Bytes by section, and the symbols that the object needs from elsewhere."""
    target = path.with_suffix(".o")
    subprocess.run(["arm-none-eabi-gcc", *CORTEX_M4, *WARNINGS, "-c", path, "-o", target], check=True)
    sizes = subprocess.check_output(["arm-none-eabi-size", "-A", target], text=True)
    needs = subprocess.check_output(["arm-none-eabi-nm", "-uj", target], text=True).split()
    return {name: int(size) for name, size in re.findall(r"^(\.\w+) +(\d+)", sizes, re.MULTILINE)}, needs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", default=EXPERIMENTS)
    print("| experiment | cells | coverage | tables, float64 | tables | `.rodata` | `.text` | needs | margins added |")
    print("|" + " --- |" * 9)
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().experiments:
            path = Path(folder) / "policy.c"
            policy, export, margins = exported(load_experiment(name), path)
            sizes, needs = sections(path)
            row = [name, len(policy), f"{policy.certificate.coverage:.4g}", ncp.export_c(policy, path).table_bytes]
            row += [export.table_bytes, sizes[".rodata"], sizes[".text"], " ".join(needs) or "nothing", margins]
            print("| " + " | ".join(map(str, row)) + " |", flush=True)


if __name__ == "__main__":
    main()
