"""Constraints, a target, a cost, maps and uncertain parameters, as config keys."""

import html
import json
import math

import numpy as np
import pytest
import torch

import ncp_torch as ncp
from ncp_torch.cli import load_experiment, main

CODE = """
import torch

def f(x, u):
    return x / 2 + u

def uncertain(x, u, p, push=1.0):
    return p * x + push * u

def wall(x):
    return x - 1.2

def effort(x, u):
    return (x**2 + u**2).sum(-1)

class Wall(torch.nn.Module):
    def forward(self, x):
        return x - 1.2
"""
PLAIN = """
dynamics: rail.py:f
state_dim: 1
inputs: {lower: [-1], upper: [1]}
region: {lower: [-1], upper: [1]}
"""
TASK = """
keep_in: {lower: [-1.5], upper: [.inf]}
avoid: [{lower: [1.3], upper: [null]}]
target: {lower: [-0.5], upper: [0.5]}
constraint: rail.py:wall
cost: rail.py:effort
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("constraints")
    for name, text in {"rail.py": CODE, "plain.yaml": PLAIN, "task.yaml": PLAIN + TASK}.items():
        (folder / name).write_text(text)
    return folder


def test_a_file_sets_every_key_and_its_code_runs_once(home):
    experiment = load_experiment(home / "task.yaml")
    options = experiment.options
    assert options["keep_in"] == ncp.Box([-1.5], [math.inf])
    assert options["avoid"] == [ncp.Box([1.3], [math.inf])]
    assert options["target"] == ncp.Box([-0.5], [0.5])
    assert options["constraint"].__globals__ is options["cost"].__globals__ is experiment.system.f.__globals__


@pytest.mark.parametrize("lower", ["[-inf,-2]", "[-.inf,-2]", "[null,-2]", "[-∞,-2]", "['-.Inf',-2]"])
def test_spellings_of_no_bound(lower):
    options = load_experiment("pendulum", f"keep_in.lower={lower}", f"avoid=[{{lower:{lower},upper:[1,-1]}}]").options
    assert options["keep_in"] == ncp.Box([-math.inf, -2], math.inf)
    assert options["avoid"] == [ncp.Box([-math.inf, -2], [1, -1])]


def test_null_removes_a_key_and_a_class_is_called(home):
    removed = ["keep_in=null", "avoid=null", "target=null", "cost=null"]
    options = load_experiment(home / "task.yaml", *removed, f"constraint={home}/rail.py:Wall").options
    assert not options.keys() & {"keep_in", "avoid", "target", "cost"}
    assert options["constraint"](torch.tensor([1.2])) == 0


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("avoid=3", "avoid must list boxes, got 3"),
        ("avoid=[{lower:[1],uper:[2]}]", "Did you mean avoid.0.upper"),
        ("avoid=[{lower:null}]", "avoid.0 needs both corners"),
        ("keep_in.lower=[inf]", "keep_in: A box must hold a finite point"),
        ("cost=missing.py:c", "Correct the path in `cost`"),
        ("constraint=math.pi", "constraint must name a function"),
        ("system.dt=0", "system.dt must be"),
    ],
)
def test_mistakes_are_named(home, override, message):
    with pytest.raises(ncp.NcpError, match=message):
        load_experiment(home / "plain.yaml", override)


def test_logs_refuse_what_needs_equations(capsys, tmp_path):
    assert main(["from-data", "logs=a.csv", "keep_in.upper=[1]", f"hydra.run.dir={tmp_path}"]) == 1
    assert "keep_in needs the equations" in capsys.readouterr().err


def test_the_commands_carry_the_keys(home, capsys):
    task, out = f"experiment={home / 'task.yaml'}", home / "out"
    assert main(["synthesize", task, "iterations=1", "simulate.duration=3", f"hydra.run.dir={out}"]) == 0
    report, page = json.loads((out / "report.json").read_text()), (out / "report.html").read_text()
    assert report["settling_time"] == ncp.load_policy(out / "policy.safetensors").time_to_target()
    assert report["mean_cost"] > 0 and report["cost_duration"] == pytest.approx(3, abs=report["dt"])
    *lines, last = capsys.readouterr().out.splitlines()
    assert all(html.escape(line) in page for line in lines) and page.count("<img") == 3 and str(out) in last
    assert "the mean cost is" in lines[-1]
    data, again = ncp.load_policy(out / "policy.safetensors").data, load_experiment(out / "config.yaml").options
    assert (data.constraints.keep_in, data.target) == (again["keep_in"], again["target"])
    assert data.constraints.function["name"] == again["constraint"].__name__ == "wall"
    assert main(["verify", task, f"policy={out}"]) == 0
    assert main(["verify", task, f"policy={out}", "constraint=null"]) == 1
    assert main(["verify", task, f"policy={out}", "keep_in.lower=[-1.1]"]) == 1
    assert "verify keeps the policy's keep_in" in capsys.readouterr().err
    for command, key in (("expand", "region.lower=[-1.1]"), ("refine", "refine.share=0.2")):
        words = [task, f"policy={out}", key, "iterations=1", "plots=false", f"hydra.run.dir={home / command}"]
        assert main([command, *words]) == 0
        assert ncp.load_policy(home / command / "policy.safetensors").data.constraints.function


def test_dt_at_the_top_of_a_file_makes_no_map(home):
    (home / "knots.yaml").write_text(f"{PLAIN}dt: 0.1\n")
    experiment = load_experiment(home / "knots.yaml")
    assert experiment.system.dt is None and experiment.options["dt"] == 0.1


def test_a_map_with_parameters_is_proved_drawn_simulated_and_exported(home, capsys):
    plant = "system: {dt: 0.1}\nparameters: {lower: [1.0], upper: [1.05]}\nparams: {push: 0.2}\n"
    (home / "map.yaml").write_text(PLAIN.replace(":f", ":uncertain") + plant)
    task, out = f"system={home / 'map.yaml'}", home / "map"
    margins = ["measurement_error=1e-4", "disturbance=1e-4"]
    assert main(["synthesize", task, "feedback=true", "iterations=0", *margins, f"hydra.run.dir={out}"]) == 0
    assert "p[0] in [1, 1.05]" in capsys.readouterr().out and (out / "funnels.png").exists()
    assert load_experiment(out / "config.yaml").system.dt == 0.1
    again = [task, f"policy={out}", "plots=false", f"hydra.run.dir={home / 'used'}"]
    assert main(["simulate", *again, "simulate.states=[[1]]", "simulate.parameters=[1.02]"]) == 0
    rows = np.genfromtxt(home / "used" / "trajectories.csv", delimiter=",", names=True)
    assert rows["x0"][1:] == pytest.approx((rows["p0"] * rows["x0"] + 0.2 * rows["u0"])[:-1])
    assert set(rows["p0"]) == {1.02}
    assert main(["export", *again, "dtype=float32"]) == 0
    assert "bytes, for arithmetic in float32" in capsys.readouterr().out
