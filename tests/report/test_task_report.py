"""Plain lines, the page, costs and pictures, for tasks with constraints, a target, a map or parameters."""

import dataclasses
import html.parser
import math

import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from test_report import grid_policy

import ncp_torch as ncp
from ncp_torch.certify.specification import Specification
from ncp_torch.policy.constraints import Constraints
from ncp_torch.policy.plain_words import guarantee_lines
from ncp_torch.policy.plane import telling_axes
from ncp_torch.report import cells, cost, gather, loops, page, style, summary
from ncp_torch.report.rollouts import Plant
from ncp_torch.report.scenery import Scenery
from ncp_torch.synthesis.algorithm import Progress
from ncp_torch.synthesis.lightning.cell_map import CellMap
from ncp_torch.systems.traced import ConstraintFunction, RunningCost

INF = math.inf
NAME = '<b>a & "b" $x^$\n</b><script>\'\x1b[2J'


def with_data(policy, **fields):
    policy.data = dataclasses.replace(policy.data, **fields)
    return policy


def disc(x):
    return 0.2**2 - (x[:, 1] + 1) ** 2 - (x[:, 2] + 1) ** 2


@pytest.fixture(scope="module")
def task():
    """The first state is free of everything."""
    policy = grid_policy(3, ncp.Box([-1.5] * 3, [1.5] * 3), offset=0.3)
    system = ncp.System(lambda x, u: u - x, 3, policy.data.inputs)
    function = ConstraintFunction(disc, system, policy.data.region_boxes)
    wall = ncp.Box([-INF, 0.9, 0.8], [INF, 1.10005, 1.2])
    constraints = Constraints(ncp.Box([-INF] * 3, [INF, INF, 1.60001]), (wall,), function.record())
    target = ncp.Box([-INF, -0.7, -0.7], [INF, 0.7, 0.7])
    return with_data(policy, constraints=constraints, target=target, state_names=("a", "b", "c")), system, function


def colours(figure, *points):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    columns, rows = figure.axes[0].transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][rows, columns, :3] / 255


def test_pictures_show_the_plane_of_the_obstacles_with_what_is_forbidden(task):
    policy, system, function = task
    assert telling_axes(policy.data) == [1, 2]
    runs = Plant(system, policy.dt).simulate(policy, [[0, -1.5, 1.5], [0, 1.5, -1.5]], 0.2)
    for figure in (cells.cells_figure(policy, function), loops.trajectories_figure(policy, runs, function)):
        points = colours(figure, (1.03, 1.07), (-1.07, -1.07), (0.2, 1.68), (1.07, -0.8))
        assert np.isclose(points, to_rgb(style.FORBIDDEN), atol=0.01).all(-1).tolist() == [True, True, True, False]
        assert {"forbidden", "target"} <= {text.get_text() for text in figure.legends[0].texts}
    assert "the constraint disc is not drawn" in [
        text.get_text() for text in cells.cells_figure(policy).legends[0].texts
    ]


def test_a_wall_that_loops_can_pass_over_is_not_drawn_across_their_course():
    policy = grid_policy(2, ncp.Box([-1.5] * 2, [1.5] * 2), offset=0.3)
    over, across = ncp.Box([0.8, -INF], [1, 2]), ncp.Box([-1, -INF], [-0.8, 3])
    with_data(policy, constraints=Constraints(ncp.Box([-INF] * 2, [INF, 3]), (over, across)))
    figure, (ax,) = style.panels(1, 1, (3, 3))
    ax.set(ylim=(-1.5, 1.5))
    Scenery(policy.data).draw_shadow(ax, [0], "y")
    assert np.allclose(colours(figure, (0.5, 0.9), (0.5, -0.9)), [(1, 1, 1), to_rgb(style.FORBIDDEN)], atol=0.01)
    assert cells.cells_figure(policy).axes[0].get_ylim()[1] > 2.5


def test_simulated_loops_are_held_against_the_constraints_and_the_target(task):
    policy, system, function = task
    runs = Plant(system, policy.dt).simulate(policy, [[0, 0.1, 0.1], [0, 1, 1], [0, -1, -1]], policy.dt)
    runs.states[:, 1:] = runs.states[:, :1]
    assert loops.task_lines(policy, runs, function) == [
        "1 of 3 keep the constraints at every recorded time.",
        "1 of 3 end in the target.",
    ]
    assert loops.task_lines(policy, runs)[0].startswith("2 of 3 keep the boxes")


def test_the_map_for_tensorboard_shows_them_too(task):
    policy, _, function = task
    none = policy.data.core[:0]
    empty = {field.name: none for field in dataclasses.fields(Progress)} | {"rates": np.zeros(0)}
    image = CellMap(Specification.of(policy.data, policy.certificate, function)).image(Progress(**empty))[::-1]
    columns, rows = ((np.array([(1, 1), (-1, -1), (1, -1), (0.69, 0)]) + 1.5) / 3 * len(image)).astype(int).T
    assert image[rows, columns].tolist() == [[70] * 3, [70] * 3, [255] * 3, [255, 140, 0]]


def test_the_lines_name_the_constraints_and_the_target(task):
    policy = task[0]
    text, time = "\n".join(guarantee_lines(policy)), policy.time_to_target()
    for words in ("all of the free region", "keeps c <= 1.601", "never enters b in [0.9, 1.1], c in [0.8, 1.2]"):
        assert words in text
    assert "disc(x) <= 0" in text and summary.policy_report(policy, None)["settling_time"] == time
    quoted = float(text.split("stays in the target (b in [-0.7, 0.7], c in [-0.7, 0.7]) after t = ")[1].split(".\n")[0])
    assert time <= quoted < 1.001 * time < INF


def test_the_lines_say_that_a_map_is_proved_at_its_samples_for_all_parameters():
    policy = with_data(grid_policy(1, ncp.Box([-1], [1])), discrete=True, parameters=ncp.Box([350.001], [350.002]))
    text = "\n".join(guarantee_lines(policy))
    assert "at every sample" in text and "discrete-time" in text and "at all times" not in text
    assert "p[0] in [350.001, 350.002]" in text


def test_repr_is_plain_and_works_without_the_numbers():
    policy = with_data(grid_policy(1, ncp.Ball(1)), name=NAME)
    lines = repr(policy).split("\n")
    assert all(map(str.isprintable, lines)) and lines[1].startswith("  Certified all of the region of <b>a & ")
    assert "of the equilibrium after t = " in repr(policy)
    assert "policy.settling_time(tolerance) gives" in repr(policy.to("meta"))


def test_text_stays_text_on_the_page(tmp_path):
    tags, texts = set(), []
    (tmp_path / "cells.png").write_bytes(b"\x89PNG")
    page.write_page(tmp_path, NAME, {"Claim": [NAME]}, {"folder": NAME})
    parser, source = html.parser.HTMLParser(), (tmp_path / "report.html").read_text()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(source)
    assert texts.count(NAME) == 3 and not tags & {"b", "script", "link"}
    assert 'src="data:image/png;base64,iVBORw=="' in source


def test_the_compiled_trace_gives_the_loops_of_simulate(pendulum_policy, pendulum):
    plant, starts = Plant(pendulum, pendulum_policy.dt), loops.spread_starts(pendulum_policy, 3)
    quick, plain = plant.simulate(pendulum_policy, starts, 1.0), ncp.simulate(pendulum_policy, pendulum, starts, 1.0)
    assert plant.compiled
    for name in ("times", "states", "inputs", "cells", "norms", "envelopes", "certified"):
        assert torch.allclose(getattr(quick, name), getattr(plain, name), atol=1e-6)


@pytest.mark.parametrize(
    ("f", "keywords", "expected"),
    [
        # With x(0) uniform on [-1.5, 1.5], the mean of its square is 0.75. The policy's inputs are all 0.
        (lambda x, u: u - x, {}, 0.75 * (1 - math.exp(-4)) / 2 + 2),
        (lambda x, u: x / 2 + u, {"dt": 0.1}, 0.75 * 4 / 3 + 20),
        (lambda x, u, p: p * x + u, {"dt": 0.1, "parameters": ncp.Box([0], [0.8])}, 0.75 * math.atanh(0.8) / 0.8 + 20),
    ],
)
def test_the_mean_cost_is_an_integral_or_for_a_map_a_sum(f, keywords, expected):
    policy = grid_policy(1, ncp.Box([-1.5], [1.5]))
    system = ncp.System(f, 1, policy.data.inputs, **keywords)
    running = RunningCost(lambda x, u: x[:, 0] ** 2 + 1, system, policy.data.region_boxes)
    record = cost.cost_record(policy, Plant(system, policy.dt), running, 2.0)
    assert record == {"mean_cost": pytest.approx(expected, rel=0, abs=0.03), "cost_duration": 2, "cost_starts": 1000}


def test_a_sweep_has_cost_columns_only_with_a_cost():
    assert "mean_cost" in gather.columns([{"mean_cost": 1.0}, {}]) and "mean_cost" not in gather.columns([{}])
