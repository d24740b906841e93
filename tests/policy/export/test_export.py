"""The C file against Python, and the CSV."""

import csv
import dataclasses
import math
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from compiled import STRICT, Compiled
from tables import hard_states, made_up_policy, random_cells

import ncp_torch as ncp
from ncp_torch.policy.constraints import Constraints

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
AWKWARD = '*/ #error x\n"; =cmd|a,@b\\\n??/ $name é\0\r/*'


def assert_matches_python(policy, folder):
    compiled, states = Compiled(policy, folder), hard_states(np.random.default_rng(0), policy, 100_000)
    states[-100:] *= np.logspace(0, 300, 100)[:, None] ** (policy.data.chart.period > 0)
    assert np.array_equal(compiled.lookup(states), policy.lookup(states))
    for nearest, off_table in enumerate(["default", "nearest"]):
        controller = policy.controller(policy.dt / 3, off_table)
        status, inputs, statuses = compiled.run(states[:1500], policy.dt / 3, nearest)
        with warnings.catch_warnings(action="ignore", category=ncp.NcpWarning):
            expected, off = zip(*((controller(x), not controller.certified) for x in states[:1500]), strict=True)
        assert status == 0 and np.array_equal(statuses, off) and not all(off)
        assert np.allclose(inputs, expected, rtol=0, atol=1e-14)


@needs_compiler
def test_c_matches_python_on_a_synthesised_policy(pendulum_policy, tmp_path):
    assert_matches_python(pendulum_policy, tmp_path)


@needs_compiler
@pytest.mark.parametrize(
    "dim, periods, dyadic, order",
    [(1, {}, False, None), (3, {0: 4.0, 2: 4.0}, True, 1), (2, {1: math.pi}, False, "max"), (4, {}, False, 2)],
)
def test_c_matches_python_with_overlaps_gains_seams_and_balls(tmp_path, dim, periods, dyadic, order):
    rng = np.random.default_rng(dim)
    weight = np.eye(dim) + (0 if periods else 0.2 * rng.random((dim, dim)))
    ball = {"region": ncp.Ball(2.6), "norm": ncp.Norm(order, weight)} if order else {}
    cells = random_cells(rng, 60, dim, dyadic)
    assert_matches_python(made_up_policy(*cells, periods, dim > 1, origin=0.25, default_steps=2, **ball), tmp_path)


@needs_compiler
def test_c_reports_bad_states_and_periods(tmp_path):
    compiled, states = (
        Compiled(made_up_policy([[1.0]], [[0.5]]), tmp_path),
        np.array([[1.0], [math.nan], [math.inf], [0]]),
    )
    assert compiled.lookup(states).tolist() == [0, -2, -2, -1]
    _, inputs, statuses = compiled.run(states, 0.05)
    assert statuses.tolist() == [0, -2, -2, 0] and (inputs[1:] == [0.1, 0.2]).all()
    for period, choice in ((0.03, 0), (0.3, 0), (0, 0), (-0.1, 0), (math.nan, 0), (math.inf, 0), (1e-300, 0), (0.1, 7)):
        status, inputs, statuses = compiled.run(states, period, choice)
        assert status == -3 and (statuses == -3).all() and (inputs == [0.1, 0.2]).all()


def awkward_policy():
    policy = made_up_policy(
        [[1.0, 2.0]], [[0.5, 0.1]], name=AWKWARD, state_names=(AWKWARD,) * 2, input_names=("=1", "\\")
    )
    policy.certificate = dataclasses.replace(policy.certificate, kind=AWKWARD)
    return policy


@needs_compiler
def test_names_stay_text_and_two_policies_fit_in_one_program(tmp_path):
    for name in ("first", "Second_2"):
        ncp.export_c(awkward_policy(), tmp_path / f"{name}.c", name=name)
    (tmp_path / "main.c").write_text(
        '#include "first.c"\n#include "Second_2.c"\n'
        "int main(void) { double x[] = {1, 2}; return (int)(first_lookup(x) | Second_2_lookup(x)); }\n"
    )
    subprocess.run([*STRICT, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == 0
    assert "#include" not in (tmp_path / "first.c").read_text("ascii")


@pytest.mark.parametrize("name", [AWKWARD, "", "2x", "a b", "a\n", "_A", None])
def test_a_prefix_must_be_an_identifier(tmp_path, name):
    with pytest.raises(ncp.InputError, match="name must"):
        ncp.export_c(awkward_policy(), tmp_path / "p.c", name=name)
    assert not list(tmp_path.iterdir())


def test_csv_holds_every_cell_exactly(pendulum_policy, tmp_path):
    ncp.export_csv(pendulum_policy, tmp_path / "cells.csv")
    rows, table = list(csv.DictReader((tmp_path / "cells.csv").read_text().splitlines())), pendulum_policy.table()
    assert [[float(row["center_x0"]), float(row["center_x1"])] for row in rows] == table.centers.tolist()
    assert [float(row["radius_x1"]) for row in rows] == table.radii[:, 1].tolist()
    for row, signal, steps in zip(rows, table.signals, pendulum_policy.steps, strict=True):
        assert [float(row[key]) for key in row if key.startswith("knot") and row[key]] == signal[:steps, 0].tolist()


def test_csv_headers_cannot_start_a_formula(tmp_path):
    ncp.export_csv(awkward_policy(), tmp_path / "cells.csv")
    header, row = (tmp_path / "cells.csv").read_text("utf-8").splitlines()
    assert len(set(header.split(","))) == len(row.split(",")) and not set(header) & set('=;@"\t')
    assert all(label[0].isalpha() for label in header.split(","))


def test_a_policy_with_gains_can_be_played_from_its_csv(tmp_path):
    rng = np.random.default_rng(0)
    policy = made_up_policy(*random_cells(rng, 30, 2, False), periods={0: 3.0}, gains=True, origin=0.25)
    ncp.export_csv(policy, tmp_path / "cells.csv")
    table = np.genfromtxt(tmp_path / "cells.csv", delimiter=",", names=True)

    def columns(prefix):
        return np.stack([table[name] for name in table.dtype.names if name.startswith(prefix)], -1)

    period, states = columns("period_")[0], rng.uniform(-2, 2, (200, 2))
    assert (table["dt"][0], columns("equilibrium_")[0].tolist()) == (0.1, [0.25, 0.25])
    for state, knots, steps in zip(states, *policy(states), strict=True):
        offsets = state - columns("center_")
        offsets -= period * np.round(offsets / np.where(period > 0, period, np.inf))
        ratios = (np.abs(offsets) / columns("radius_")).max(-1)
        if ratios[cell := ratios.argmin()] > 1:
            played = np.tile(columns("rest_")[0], (int(table["default_steps"][0]), 1))
        else:
            played = columns("knot")[cell].reshape(-1, 2) + columns("gain")[cell].reshape(-1, 2, 2) @ offsets[cell]
            played = played[: int(table["steps"][cell])].clip(columns("lower_")[0], columns("upper_")[0])
        assert played == pytest.approx(knots[:steps].numpy(), abs=1e-12)


def test_constraints_targets_maps_and_parameters_are_stated(tmp_path):
    limits = Constraints(ncp.Box([-math.inf], [4]), (ncp.Box([2], [3]),), {"name": AWKWARD})
    claims = {"constraints": limits, "target": ncp.Box([-0.5], [0.5]), "parameters": ncp.Box([1, 2], [3, 4])}
    policy = made_up_policy([[1.0]], [[0.5]], discrete=True, **claims)
    ncp.export_c(policy, tmp_path / "p.c")
    head = (tmp_path / "p.c").read_text("ascii").partition("*/")[0]
    stated = ["keep_in: from [-inf] to [4.0]", "avoid0: from [2.0]", "target: from [-0.5]", "to [3.0, 4.0]", "a map"]
    assert [words for words in [*stated, "constraint: the function", "ncp_step"] if words not in head] == []
    ncp.export_csv(policy, tmp_path / "cells.csv")
    (row,) = csv.DictReader((tmp_path / "cells.csv").read_text("utf-8").splitlines())
    columns = ["keep_in_lower_x0", "avoid0_upper_x0", "target_upper_x0", "parameters_lower_p1", "discrete"]
    assert [float(row[key]) for key in columns] == [-math.inf, 3, 0.5, 2, 1]
    assert row["constraint"].startswith("function ") and not set(row["constraint"]) & set('=;@,"')


def test_export_is_light_and_keeps_its_homes():
    code = (
        "import sys, ncp_torch as ncp; from ncp_torch.policy.export.c import export_c; assert export_c is ncp.export_c;"
        "assert not [name for name in sys.modules if name.startswith(('ncp_torch.certify', 'lightning'))]"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(ncp.__file__).parents[1])
