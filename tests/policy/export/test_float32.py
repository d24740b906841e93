"""The float32 C against what the proof allows, its refusals, and its size on a Cortex-M4."""

import copy
import ctypes
import dataclasses
import json
import math
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from compiled import STRICT, Compiled
from tables import hard_states, made_up_policy, random_cells

import ncp_torch as ncp
from ncp_torch.policy.export.c import CExport, c_source
from ncp_torch.policy.export.float32 import rounding_of

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
FORMAT_2 = Path(__file__).parents[2] / "files" / "format_2.safetensors"
CORTEX_M4 = ["-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-Wall", "-Wextra", "-Wdouble-promotion"]
FUSED = ["-march=native", "-ffp-contract=fast"]


def with_margins(policy, measurement_error, disturbance=None, **data):
    """The same table under other claims. These tests are of arithmetic, and need no proof."""
    other, dim = copy.deepcopy(policy), len(policy.data.x_star)
    bounds = [None if v is None else tuple((np.zeros(dim) + v).tolist()) for v in (measurement_error, disturbance)]
    other.certificate = dataclasses.replace(policy.certificate, measurement_error=bounds[0], disturbance=bounds[1])
    other.data = dataclasses.replace(policy.data, **data)
    return other


def named_margins(policy, path, system):
    with pytest.raises(ncp.NotCertifiedError) as refusal:
        ncp.export_c(policy, path, dtype="float32", system=system)
    assert not path.exists()
    return {name: json.loads(bound) for name, bound in re.findall(r"(\w+)=(\[.*?\])", str(refusal.value))}


def assert_allowed(policy, states, first, played, error, input_error):
    """Each entry and input is one that the proof allows at these true states. `first` were those of the switch."""
    (inputs, _, cells, knots), data, table = played, policy.data, policy.table()
    wrap, in_cell, regulator = data.chart.wrap, cells >= 0, data.regulator
    assert np.all((np.abs(wrap(first - table.centers[cells])) <= table.radii[cells] + error)[in_cell])
    if regulator is None:
        assert np.all((np.abs(wrap(first - data.x_star)) <= data.epsilon + error)[~in_cell])
    else:
        beyond = regulator.norm(wrap(first - data.x_star)) - regulator.level
        assert np.all(np.where(in_cell, -beyond, beyond) <= regulator.box_norm(error))
    place, rows = (cells, knots * in_cell), in_cell[:, None]
    aim, slack = np.where(rows, table.signals[place], data.u_star), 0
    if table.gains is not None:
        gains = np.where(rows[..., None], table.gains[place], regulator.gains if regulator else 0)
        anchors = np.where(rows, table.references[place], data.x_star) if regulator else table.centers[cells]
        aim = aim + np.einsum("nij,nj->ni", gains, wrap((states if regulator else first) - anchors))
        slack = np.abs(gains) @ error
    low, high = (np.clip(end, data.inputs.lower, data.inputs.upper) for end in (aim - slack, aim + slack))
    assert np.all((low - input_error <= inputs) & (inputs <= high + input_error))
    assert np.all((data.inputs.lower <= inputs) & (inputs <= data.inputs.upper))


def wound(rng, policy, states):
    return states + policy.data.chart.period * rng.integers(-15, 16, states.shape)


def misread(rng, compiled, states):
    return states + np.array(compiled.export.sensor_error) * rng.choice([-1, 1], states.shape)


@pytest.fixture(scope="module")
def feedback():
    return ncp.load_policy(FORMAT_2)


@pytest.mark.parametrize("flags", [[], FUSED], ids=["plain", "fused"])
def test_feedback_stays_within_the_proof_at_faces_and_in_closed_loop(feedback, pendulum, tmp_path, flags):
    rng, regulator, rounding = np.random.default_rng(0), feedback.data.regulator, rounding_of(feedback)
    error = rounding.reading * (1 + rounding.multiple(rounding.reading)) * 1.01
    policy = with_margins(feedback, error)
    compiled = Compiled(policy, tmp_path, flags, dtype="float32")
    rim = rng.normal(size=(3000, 2))
    rim *= (regulator.level / regulator.norm(rim) * (1 + 3e-7 * rng.normal(size=3000)))[:, None]
    states = np.vstack([rim, policy.data.chart.principal(hard_states(rng, policy, 6000))])
    states = states[policy.covers(states).numpy()]
    assert len(states) > 3000
    states[::2] = wound(rng, policy, states[::2])
    first = states
    for knot in range(120):
        played = compiled.step(misread(rng, compiled, states), knot == 0)
        first = np.where(played[3][:, None] == 0, states, first)
        assert not played[1].any()
        assert_allowed(policy, states, first, played, error, 0)
        states = rolled(pendulum, states, played[0], policy.dt)
    assert np.abs(policy.data.chart.wrap(states)).max() < 0.01


def rolled(system, states, inputs, dt):
    x, u, h = torch.tensor(states), torch.tensor(inputs), dt / 2
    for _ in range(2):
        a = system(x, u)
        b = system(x + h / 2 * a, u)
        c = system(x + h / 2 * b, u)
        x = x + h / 6 * (a + 2 * b + 2 * c + system(x + h * c, u))
    return x.numpy()


def tiled(rng, dim, origin, **options):
    """A grid with no gaps and with faces that float32 cannot hold, under some cells that overlap it."""
    faces = origin + np.linspace(-math.pi / 2, math.pi / 2, 5)
    middles = np.stack(np.meshgrid(*[(faces[1:] + faces[:-1]) / 2] * dim), -1).reshape(-1, dim)
    centers, radii = random_cells(rng, 10, dim, False)
    radii = np.vstack([np.full_like(middles, math.pi / 8 + 1e-12), radii])
    return made_up_policy(np.vstack([middles, centers + origin]), radii, origin=origin, **options)


@pytest.mark.parametrize(
    "dim, origin, options",
    [
        (1, 1000.1, {}),
        (2, 0.3, {"periods": {0: math.pi}, "gains": True}),
        (3, -7.7, {"periods": {0: math.pi, 2: 3.0}, "region": ncp.Ball(1.2), "norm": ncp.Norm(2)}),
    ],
)
def test_planned_signals_stay_within_the_proof_at_faces_and_seams(tmp_path, monkeypatch, dim, origin, options):
    rng = np.random.default_rng(dim)
    policy = tiled(rng, dim, origin, **options)
    error = rounding_of(policy).reading * 1.01
    policy, input_error = with_margins(policy, error, 1.0), rounding_of(policy).input_error(0 * error)
    monkeypatch.setattr("ncp_torch.export._input_effect", lambda *_: lambda unpaid: unpaid.sum() + 0 * error)
    compiled = Compiled(
        policy, tmp_path, FUSED, dtype=torch.float32, system=ncp.System(lambda x, u: u, 1, ncp.Box(-1, 1))
    )
    states = policy.data.chart.principal(hard_states(rng, policy, 40_000))
    states += error * rng.uniform(-1, 1, states.shape) * rng.choice([0, 0.1, 1], states.shape)
    states = states[policy.covers(states).numpy()]
    assert len(states) > 1000
    states[::2] = wound(rng, policy, states[::2])
    played = compiled.step(misread(rng, compiled, states), True)
    assert not played[1].any() and input_error.max() < 1e-7
    assert_allowed(policy, states, states, played, error, input_error)

    anywhere = (origin + rng.uniform(-2, 2, (5000, dim))).astype(np.float32).astype(np.float64)
    inputs, _, cells, _ = compiled.step(anywhere, True)
    same = cells == policy.lookup(anywhere).numpy()
    assert same.mean() > 0.998 and np.abs(inputs - policy(anywhere)[0][:, 0].numpy())[same].max() < 1e-5


def test_bad_and_far_readings_are_reported(feedback, tmp_path):
    compiled = Compiled(with_margins(feedback, 1e-3), tmp_path, dtype=np.float32)
    states = np.array([[0, 0], [32 * math.pi, 0], [34 * math.pi, 0], [3e38, 0], [0, -3e38], [math.nan, 0]])
    inputs, statuses, _, _ = compiled.step(states, True)
    assert statuses.tolist() == [0, 0, 1, 1, 1, -2] and np.abs(inputs).max() <= 5 and abs(inputs[2, 0]) < 1e-3
    assert [compiled.run(states, feedback.dt / calls)[0] for calls in (1, 7, 2.5)] == [0, 0, -3]


def bilinear(x, u):
    return x + (2 + torch.sin(x)) * u


def servo(x, u):
    return torch.stack([x[..., 1], torch.sin(x[..., 0]) + 3 * torch.tanh(u[..., 0])], -1)


@pytest.mark.parametrize(
    "system, region, options",
    [
        (ncp.System(bilinear, 1, ncp.Box([-1.7], [1.7])), ncp.Box([-1], [1]), {"rate": 0.1, "horizon": 1}),
        (
            ncp.System(lambda x, u: x - 100.1 + u - 0.1, 1, ncp.Box([-3], [3]), equilibrium=([100.1], [0.1])),
            ncp.Box([99], [101]),
            {"rate": 0.1, "horizon": 1, "gains": True},
        ),
        (
            ncp.System(servo, 2, ncp.Box([-1.1], [1.1]), periods={0: 2 * math.pi}),
            ncp.Box([-0.3, -0.3], [0.3, 0.3]),
            {"feedback": True, "dt": 0.05, "horizon": 1},
        ),
    ],
    ids=["open loop", "gains", "feedback"],
)
def test_the_margins_of_a_refusal_are_enough(tmp_path, system, region, options):
    path, sensor = tmp_path / "policy.c", 1e-5
    policy = ncp.synthesize(system, region, measurement_error=sensor, **options)
    policy = ncp.synthesize(system, region, **options | named_margins(policy, path, system))
    with pytest.raises(ncp.NotCertifiedError, match="Pass system="):
        ncp.export_c(policy, path, dtype="float32")
    compiled, rng, claim = (
        Compiled(policy, tmp_path, dtype="float32", system=system),
        np.random.default_rng(0),
        policy.certificate,
    )
    assert claim.coverage == 1 and min(compiled.export.sensor_error) >= sensor and max(claim.disturbance) < 1e-4
    assert str(list(compiled.export.sensor_error)) in path.read_text().partition("*/")[0]
    states = rng.uniform(region.lower, region.upper, (200, region.dim))
    start = policy.norm(states).numpy()
    for knot in range(60):
        inputs, statuses, _, _ = compiled.step(misread(rng, compiled, states), knot == 0)
        states, envelope = rolled(system, states, inputs, policy.dt), math.exp(-claim.rate * policy.dt * (knot + 1))
        assert not statuses.any()
        assert np.all(policy.norm(states).numpy() <= np.maximum(claim.gain * envelope * start, claim.offset))


@pytest.mark.parametrize("options", [{"rate": 0.1, "horizon": 1}, {"feedback": True}], ids=["open loop", "feedback"])
def test_the_margins_are_enough_for_a_map_with_parameters_and_a_constraint(tmp_path, options):
    lever, path = ncp.Box([0.099], [0.101]), tmp_path / "policy.c"
    system = ncp.System(lambda x, u, p: 1.1 * x + p * u, 1, ncp.Box([-3.1], [3.1]), dt=0.1, parameters=lever)
    problem = {"system": system, "region": ncp.Box([-1], [1]), "keep_in": ncp.Box([-1.5], [1.5])} | options
    policy = ncp.synthesize(**problem | named_margins(ncp.synthesize(**problem), path, system))
    left = ncp.export_c(policy, path, dtype="float32", system=system)
    assert 0 < left.disturbance[0] < policy.certificate.disturbance[0] < 1e-6


def test_a_margin_that_is_just_too_small_is_refused(feedback, pendulum, tmp_path):
    path, reading = tmp_path / "policy.c", rounding_of(feedback).reading
    assert set(named_margins(with_margins(feedback, reading * [1, 0.99], 1), path, pendulum)) == {
        "measurement_error",
        "disturbance",
    }
    # The reading is paid for, but not the sum.
    policy = with_margins(feedback, reading * 1.001)
    margins = named_margins(policy, path, None)
    assert list(margins) == ["measurement_error"]
    assert ncp.export_c(with_margins(feedback, **margins), path, dtype="float32").disturbance == (0, 0)
    left = ncp.export_c(with_margins(feedback, reading * 1.001, [0, 1e-6]), path, dtype="float32", system=pendulum)
    assert left.disturbance[0] == 0 and 0 < left.disturbance[1] < 1e-6 - 5 * 2.0**-24


def test_a_core_without_gains_is_exact_only_if_its_input_is(feedback, tmp_path):
    regulator = dataclasses.replace(feedback.data.regulator, gains=np.zeros((1, 2)), weight=np.diag([1e-30, 1.0]))
    policy = with_margins(feedback, 1e-3, regulator=regulator, epsilon=regulator.half_widths)
    inputs, statuses, cells, _ = Compiled(policy, tmp_path, dtype="float32").step(np.array([[math.pi, 0.01]]), True)
    assert (inputs.item(), statuses.item(), cells.item()) == (0, 0, -1)
    for change in ({"u_star": np.array([0.1])}, {"inputs": ncp.Box([-5], [5.1])}):
        with pytest.raises(ncp.NotCertifiedError, match="Pass system="):
            ncp.export_c(with_margins(policy, 1e-3, 1.0, **change), tmp_path / "other.c", dtype="float32")


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="needs gcc-arm-none-eabi")
@pytest.mark.parametrize("law, level", [("open loop", "-O2"), ("gains", "-O0"), ("feedback", "-Os")])
def test_it_fits_a_cortex_m4_as_reported(feedback, tmp_path, monkeypatch, pendulum, law, level):
    options = {"periods": {0: math.pi}, "gains": law == "gains", "region": ncp.Ball(1.0)}
    policy = feedback if law == "feedback" else tiled(np.random.default_rng(0), 3, 0.0, **options)
    monkeypatch.setattr("ncp_torch.export._input_effect", lambda *_: lambda unpaid: unpaid.sum())

    def tool(name, *arguments):
        return subprocess.check_output([f"arm-none-eabi-{name}", *arguments], cwd=tmp_path, text=True)

    for dtype in ("float64", "float32"):
        export = ncp.export_c(with_margins(policy, 1e-3, 1e-3), tmp_path / "p.c", dtype=dtype, system=pendulum)
        tool("gcc", *CORTEX_M4[: 5 if dtype == "float64" else 6], "-Werror", level, "-c", "p.c")
        sizes = dict(re.findall(r"^\.(\w+) +(\d+)", tool("size", "-A", "p.o"), re.MULTILINE))
        assert (int(sizes["rodata"]), sizes["data"], sizes["bss"]) == (export.table_bytes, "0", "0")
        assert f"Tables: {export.table_bytes} bytes" in (tmp_path / "p.c").read_text()
    assert not tool("nm", "-u", "p.o")


def test_bad_arguments_are_named(feedback, tmp_path):
    path, other = tmp_path / "p.c", ncp.System(servo, 2, ncp.Box([-5], [5]), periods={0: 2 * math.pi})
    for dtype in ("float16", "float", None, torch.bfloat16, np.int32, 32, ["float32"]):
        with pytest.raises(ncp.InputError, match="dtype must"):
            ncp.export_c(feedback, path, dtype=dtype)
    with pytest.raises(ncp.InputTypeError, match="system must"):
        ncp.export_c(feedback, path, system=servo)
    with pytest.raises(ncp.InputError, match="made for"):
        ncp.export_c(feedback, path, dtype="float32", system=other)
    with pytest.raises(ncp.InputError, match="other units"):
        ncp.export_c(made_up_policy([[1e40]], [[1.0]]), path, dtype=np.dtype("float32"))
    logged = with_margins(feedback, 1e-3)
    logged.certificate = dataclasses.replace(logged.certificate, parameters={"evidence": "logs"})
    with pytest.raises(ncp.InputError, match="from logs"):
        ncp.export_c(logged, path, dtype="float32")
    assert not path.exists()


def test_a_saturated_input_stays_within_bounds_that_float32_cannot_hold(feedback, tmp_path, monkeypatch, pendulum):
    policy = with_margins(feedback, 1e-3, 1e-3, inputs=ncp.Box([-1.1], [1.1]))
    monkeypatch.setattr("ncp_torch.export._input_effect", lambda *_: lambda unpaid: unpaid.sum())
    compiled = Compiled(policy, tmp_path, dtype="float32", system=pendulum)
    inputs = compiled.step(policy.centers.numpy(), True)[0]
    short = 1.1 - np.array([-inputs.min(), inputs.max()])
    assert np.all((short > 0) & (short <= rounding_of(policy).input_error(np.ones(2))) & (short < 2e-7))


@pytest.mark.parametrize("origin, period", [(0.0, 2 * math.pi), (math.pi, 2 * math.pi), (-300.3, 1.0000000596)])
def test_reducing_an_angle_errs_within_its_bound(tmp_path, origin, period):
    policy = made_up_policy([[origin]], [[0.1]], {0: period}, origin=origin)
    rounding, rng = rounding_of(policy), np.random.default_rng(0)
    source = c_source(policy, "ncp", rounding.tables, CExport("float32", 0, (), ()))
    (tmp_path / "p.c").write_text(source + "void reduce(long n, float *x) { while (n--) ncp_reduce(x + n, x + n); }\n")
    subprocess.run([*STRICT, "-shared", "-fPIC", "p.c", "-o", "p.so"], cwd=tmp_path, check=True)
    seams = rng.integers(-16, 16, 50_000) + 0.5 + 1e-6 * rng.normal(size=50_000)
    angles = origin + period * np.r_[seams, rng.uniform(-16.25, 16.25, 50_000)]
    reduced = angles.astype(np.float32)
    ctypes.CDLL(str(tmp_path / "p.so")).reduce(ctypes.c_long(len(angles)), reduced.ctypes)
    reduced = reduced.astype(np.float64)
    worst = np.abs(policy.data.chart.wrap((reduced - angles)[:, None])).max()
    assert rounding.winding[0] / 20 < worst <= rounding.winding[0] and np.abs(reduced - origin).max() <= period / 2
