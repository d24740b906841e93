"""The pictures in docs/guides/constraints.md: simulated loops of three proved policies, among their constraints.

python experiments/studies/constraint_pictures.py [NAME[=POLICY_FILE] ...] [--output docs/images]

An experiment that is given no file is synthesised first, which takes minutes for the maze.
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image

import ncp_torch as ncp
from ncp_torch.cli import load_experiment
from ncp_torch.report import cells, loops, style
from ncp_torch.report.scenery import Scenery


def cartpole_track(policy, system):
    """The cart between the ends of its track, and the pole on its way up."""
    result = ncp.simulate(policy, system, loops.spread_starts(policy, 40), duration=8, substeps=4)
    figure, panels = style.panels(2, 2, (4.0, 2.2))
    states = result.states.numpy().copy()
    states[..., 2] -= 2 * np.pi * np.round(states[:, -1:, 2] / (2 * np.pi))
    for ax, axis in zip(panels, (0, 2), strict=True):
        ax.plot(result.times, states[..., axis].T, color="tab:blue", linewidth=0.6, alpha=0.7)
        ax.set(xlabel="time (s)", ylabel=policy.data.state_names[axis], xlim=(0, 8))
    Scenery(policy.data).draw_shadow(panels[0], [0], "y")
    return figure


def quadrotor_wall(policy, system):
    """The flights, seen from the side."""
    result = ncp.simulate(policy, system, loops.spread_starts(policy, 40), policy.settling_time(0.01), substeps=4)
    figure, (ax,) = style.panels(1, 1, (5.0, 2.7))
    loops.draw_paths(ax, policy, result)
    ax.set_aspect("equal")
    return figure


def maze(policy, system):
    """The cells at the equilibrium's heading, and the drives from a few starts."""
    result = ncp.simulate(policy, system, loops.spread_starts(policy, 5), policy.time_to_target(), substeps=2)
    figure, (table, paths) = style.panels(2, 2, (4.2, 3.2))
    cells.add_rate_bar(figure, cells.draw_cells(table, policy), table)
    loops.draw_paths(paths, policy, result)
    paths.set(xlim=table.get_xlim(), ylim=table.get_ylim())
    for ax in (table, paths):
        ax.set_aspect("equal")
    return figure


PICTURES = {draw.__name__: draw for draw in (cartpole_track, quadrotor_wall, maze)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pictures", nargs="*", default=list(PICTURES), metavar="NAME[=POLICY_FILE]")
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    arguments = parser.parse_args()
    for picture in arguments.pictures:
        name, _, source = picture.partition("=")
        if name not in PICTURES:
            parser.error(f"a picture is one of {', '.join(PICTURES)}, got {name!r}")
        task = load_experiment(name)
        policy = ncp.load_policy(source) if source else ncp.synthesize(task.system, task.region, **task.options)
        path = arguments.output / f"{name.replace('_', '-')}.png"
        style.save(PICTURES[name](policy, task.system), path, dpi=100)
        # A palette keeps the file small.
        Image.open(path).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE).save(path, optimize=True)
        print(f"{policy}\nWrote {path}\n")


if __name__ == "__main__":
    main()
