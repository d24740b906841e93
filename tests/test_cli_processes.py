"""Sweeps and distributed runs, with real processes."""

import csv
import json
import os
import subprocess
import sys

import ncp_torch as ncp
from ncp_torch.cli import load_system, main

# Each process leaves a mark when it loads the dynamics, and one value of k kills it outright.
PLANT = """
import os, pathlib, signal

def make(k):
    pathlib.Path(f"rank{os.environ.get('LOCAL_RANK', 0)}").touch()
    if k == 13:
        os.kill(os.getpid(), signal.SIGKILL)
    return lambda x, u: k * x + u
"""
YAML = """
name: "=1+1 | x"
dynamics: plant.py:make
params: {k: 0.5}
state_dim: 1
inputs: {lower: [-1], upper: [1]}
region: {lower: [-1], upper: [1]}
horizon: 1
plots: false
"""


def command(folder, *words):
    (folder / "plant.py").write_text(PLANT)
    (folder / "plant.yaml").write_text(YAML)
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    arguments = [sys.executable, "-m", "ncp_torch.cli", "synthesize", "system=plant.yaml", *words]
    return subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)


def test_a_joblib_sweep_keeps_the_job_that_works(tmp_path, capsys):
    words = ["system.params.k=13,0.5", "-m", "rate=0.1,-1", "launcher=joblib", "hydra.sweep.dir=sweep"]
    result = command(tmp_path, *words)
    assert result.returncode == 1 and "3 of 4 jobs failed" in result.stderr and "Traceback" not in result.stderr
    assert main(["gather", str(tmp_path / "sweep"), "--csv", str(tmp_path / "all.csv")]) == 0
    assert r"=1+1 \| x" in capsys.readouterr().out
    with open(tmp_path / "all.csv", newline="") as file:
        killed, refused, good, _ = csv.DictReader(file)
    assert (killed["status"], killed["system.params.k"]) == ("failed", "13") and "signal 9" in killed["message"]
    assert refused["rate"] == "-1" and "above 0" in refused["message"]
    assert (good["status"], good["system"], good["coverage"]) == ("full", "'=1+1 | x", "1.0")
    assert json.loads((tmp_path / "sweep" / "2" / "report.json").read_text())["threads"] == 1


def test_two_processes_make_one_policy_that_passes_verify(tmp_path, monkeypatch):
    result = command(tmp_path, "trainer.devices=2", "trainer.strategy=ddp")
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "rank1").exists() and result.stdout.count("Certified all") == 1
    (folder,) = tmp_path.glob("outputs/*/*")
    monkeypatch.chdir(tmp_path)
    assert ncp.verify(folder / "policy.safetensors", load_system("plant.yaml"))
