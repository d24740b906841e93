"""An animation of `pendulum_swingup` from hanging at rest, beside the funnel that is proved to hold it.

python experiments/studies/swing_up_animation.py [docs/images/swing-up.gif] [--policy FILE]
"""

import argparse
import io
import math
from dataclasses import dataclass

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon, Wedge
from PIL import Image

import ncp_torch as ncp
from ncp_torch.cli import load_experiment
from ncp_torch.files import write_atomically
from ncp_torch.report.funnels import bands

TURN = 2 * math.pi
HANGING = [math.pi, 0.0]
TOLERANCE = 0.01
SUBSTEPS, FRAME_SECONDS = 4, 0.04
INK, GREY, CELL = "#1d2733", "#66717e", "#e9ecf0"
FUNNEL, PASSED, AHEAD, LOOP, CORE = "#1f6fc0", "#a5cbf0", "#cfe2f6", "#e4572e", "#3aa66f"


@dataclass(frozen=True)
class SwingUp:
    states: np.ndarray  # simulated, SUBSTEPS to a knot
    others: np.ndarray  # (knots, n, 2), simulated from across the same cell
    torques: np.ndarray  # one for each knot
    lower: np.ndarray  # a proved box at each knot, until the core takes over
    upper: np.ndarray
    proved_time: float


def swing_up(policy, system):
    proved_time = policy.settling_time(TOLERANCE)
    loop = ncp.simulate(policy, system, HANGING, proved_time + 2 * FRAME_SECONDS, SUBSTEPS)
    states, cells = loop.states[0].numpy(), loop.cells[0, ::SUBSTEPS].numpy()
    boxes = np.empty((0, 2, 2))
    while cells[knot := max(len(boxes) - 1, 0)] >= 0:
        (band,) = bands(policy, system, cells[[knot]])
        signal = np.stack([band.lower, band.upper], axis=1)
        # The funnel is drawn at the image of the cell that the unwrapped angle is in.
        signal[..., 0] += TURN * round((states[knot * SUBSTEPS, 0] - signal[0, :, 0].mean()) / TURN)
        boxes = np.concatenate([boxes[:knot], signal])
    lower, upper, at_knots = boxes[:, 0], boxes[:, 1], states[::SUBSTEPS][: len(boxes)]
    if not ((lower - 1e-9 <= at_knots) & (at_knots <= upper + 1e-9)).all():
        raise SystemExit("The simulated loop left its proved funnel.")
    starts = lower[0] + (upper[0] - lower[0]) * (np.indices((5, 5)).reshape(2, -1).T + 0.5) / 5
    others = ncp.simulate(policy, system, starts, float(loop.times[-1]), SUBSTEPS).states[:, ::SUBSTEPS]
    return SwingUp(
        states, others.numpy().transpose(1, 0, 2), loop.inputs[0, ::SUBSTEPS, 0].numpy(), lower, upper, proved_time
    )


def rectangles(lower, upper):
    return np.where([[0, 0], [1, 0], [1, 1], [0, 1]], upper[:, None], lower[:, None])


def draw_pendulum(ax, run, policy):
    """Draws what stands still, and returns the function that shows a knot."""
    ax.set(xlim=(-1.25, 1.25), ylim=(-1.72, 1.4), aspect="equal")
    ax.axis("off")
    ax.add_patch(Wedge((0, 0), 1.003, 0, 360, width=0.006, color="#d5dae1"))
    ax.plot([0, 0], [0, 1.18], color=CORE, linewidth=1.2, linestyle=(0, (2, 2)))
    angles = ax.add_patch(Wedge((0, 0), 1, 0, 0, facecolor=PASSED, edgecolor=FUNNEL, linewidth=0.8))
    others = ax.add_collection(LineCollection([], colors=FUNNEL, linewidths=0.7))
    (rod,) = ax.plot([], [], color=LOOP, linewidth=8, solid_capstyle="round", zorder=3)
    ax.plot(0, 0, "o", color=INK, markersize=6, zorder=4)
    limit = float(policy.data.inputs.upper[0])
    ax.plot([-0.8, 0.8], [-1.32, -1.32], color=CELL, linewidth=7, solid_capstyle="butt")
    (torque,) = ax.plot([], [], color=GREY, linewidth=7, solid_capstyle="butt")
    ax.text(0, -1.58, f"torque, within ±{limit:g} N m", ha="center", color=GREY)
    clock = ax.text(-1.2, 1.25, "", color=INK, fontsize=12)

    def show(knot):
        angle = run.states[knot * SUBSTEPS, 0]
        rod.set_data([0, 0.96 * math.sin(angle)], [0, 0.96 * math.cos(angle)])
        others.set_segments([[(0, 0), (math.sin(other), math.cos(other))] for other in run.others[knot, :, 0]])
        torque.set_data([0, 0.8 * run.torques[knot] / limit], [-1.32, -1.32])
        clock.set_text(f"{knot * policy.dt:.1f} s")
        angles.set_visible(knot < len(run.lower))
        if angles.get_visible():
            angles.set(theta1=90 - math.degrees(run.upper[knot, 0]), theta2=90 - math.degrees(run.lower[knot, 0]))

    return show


def draw_phase_plane(ax, run, policy):
    centers, radii, regulator = policy.centers.numpy(), policy.radii.numpy(), policy.data.regulator
    cells, funnel = rectangles(centers - radii, centers + radii), rectangles(run.lower, run.upper)
    circle = np.linspace(0, TURN, 120)
    core = regulator.level * np.linalg.solve(regulator.weight, [np.cos(circle), np.sin(circle)]).T
    for shift in ([0, 0], [TURN, 0]):
        ax.add_collection(PolyCollection(cells + shift, facecolors=CELL, edgecolors="white", linewidths=1.1))
        ax.add_patch(Polygon(core + shift, facecolor=(CORE, 0.35), edgecolor=CORE, zorder=3))
    ax.add_collection(PolyCollection(funnel, facecolors=AHEAD, linewidths=0))
    passed = ax.add_collection(PolyCollection([], facecolors=PASSED, linewidths=0))
    marks = ax.add_collection(PolyCollection([], facecolors="none", edgecolors="#74abe0", linewidths=0.7))
    now = ax.add_collection(
        PolyCollection([], facecolors=[(FUNNEL, 0.35)], edgecolors=FUNNEL, linewidths=1.5, zorder=4)
    )
    (others,) = ax.plot([], [], "o", color=INK, markersize=2.2, markeredgewidth=0, zorder=5)
    (path,) = ax.plot([], [], color=LOOP, linewidth=1.6, zorder=5)
    (state,) = ax.plot([], [], "o", color=LOOP, markeredgecolor="white", markersize=7, zorder=6)
    ax.set(xlim=(-0.8, TURN + 0.8), ylim=(cells[..., 1].min(), cells[..., 1].max()))
    ax.set_xticks([0, math.pi, TURN], ["upright", "hanging", "upright"])
    ax.set_yticks([-8, -4, 0, 4, 8])
    ax.set_ylabel("angular rate (rad/s)", color=GREY, labelpad=1)
    ax.tick_params(length=0, colors=GREY)
    ax.spines[:].set_visible(False)
    key = {
        f"{len(policy)} cells": Patch(facecolor=CELL, edgecolor="#c5ccd5"),
        "proved funnel": Patch(facecolor=PASSED, edgecolor=FUNNEL),
        "core": Patch(facecolor=(CORE, 0.35), edgecolor=CORE),
        "simulated loops": Line2D([], [], color=LOOP),
    }
    layout = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.06), "ncols": 4, "columnspacing": 1.4}
    ax.legend(key.values(), key, frameon=False, labelcolor=INK, handlelength=1.3, **layout)

    def show(knot):
        passed.set_verts(funnel[: knot + 1])
        marks.set_verts(funnel[: knot + 1 : 6])
        now.set_verts(funnel[knot : knot + 1])
        others.set_data(*run.others[knot].T)
        path.set_data(*run.states[: knot * SUBSTEPS + 1].T)
        state.set_data(*run.states[[knot * SUBSTEPS]].T)

    return show


def frames(policy, run, knots):
    figure = Figure((8.4, 3.9), dpi=125)
    canvas = FigureCanvasAgg(figure)
    panels = [
        draw_pendulum(figure.add_axes((0.01, 0.02, 0.32, 0.86)), run, policy),
        draw_phase_plane(figure.add_axes((0.4, 0.16, 0.58, 0.71)), run, policy),
    ]
    seconds = math.ceil(run.proved_time * 10) / 10
    claim = f"Proved: from any cell, within {TOLERANCE:g} of upright at rest after {seconds} s, for good"
    figure.text(0.5, 0.93, claim, ha="center", color=INK, fontsize=12.5)
    for knot in knots:
        for show in panels:
            show(knot)
        canvas.draw()
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def gif(pictures, seconds_each):
    """One palette and no dithering, so that a frame stores only what moved."""
    sample = Image.fromarray(np.concatenate(pictures[:: max(len(pictures) // 8, 1)]))
    palette = sample.quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=2)
    first, *rest = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
    milliseconds, buffer = [700, *[round(1000 * seconds_each)] * (len(rest) - 1), 1500], io.BytesIO()
    first.save(buffer, "GIF", save_all=True, append_images=rest, duration=milliseconds, loop=0)
    return buffer.getvalue()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", default="outputs/swing-up.gif")
    parser.add_argument("--policy", help="a policy file of this experiment, in place of a new synthesis")
    arguments, experiment = parser.parse_args(), load_experiment("pendulum_swingup", "require_full=true")
    if arguments.policy:
        policy = ncp.load_policy(arguments.policy)
    else:
        policy = ncp.synthesize(experiment.system, experiment.region, **experiment.options)
    ncp.verify(policy, experiment.system).require()
    run, stride = swing_up(policy, experiment.system), max(round(FRAME_SECONDS / policy.dt), 1)
    data = gif(list(frames(policy, run, range(0, len(run.torques), stride))), stride * policy.dt)
    write_atomically(arguments.path, data)
    print(f"Wrote {arguments.path}, {len(data) / 1e6:.2f} MB")


if __name__ == "__main__":
    main()
