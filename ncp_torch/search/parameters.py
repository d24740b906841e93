"""Uncertain parameters, as search sees them: one more probe for each, and how finely their box has to be sliced."""

from __future__ import annotations

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.certify.intervals.affine import Linearisation
from ncp_torch.geometry.region import Box
from ncp_torch.search.integrator import Integrator
from ncp_torch.search.slack import PROBE
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.program import Program
from ncp_torch.systems.graph import Graph
from ncp_torch.systems.system import System

# Each piece is one more proof of every cell. They are added until what the linear part misses is this share of it.
_MOST_PIECES, _MISSED = 16, 0.15


class ParametricIntegrator(Integrator):
    """Takes the parameters as further rows of the inputs."""

    def __init__(self, system: System) -> None:
        graph = system.graph()
        speeds, width = graph.plant, system.input_dim
        if graph.step is not None:
            speeds = [(after - before) / graph.step for after, before in zip(speeds, graph.states, strict=True)]
        super().__init__(system, Graph(graph.states, graph.inputs + graph.parameters, speeds, step=graph.step))
        self.field = lambda x, u: system.velocity(x.T, u[:width].T, u[width:].T).T


def probed_parameters(box: Box, states: int) -> Floats:
    """(q, 1 + d + q): the parameters of the centre, of each state's probe, and of each parameter's."""
    middle, half_widths = (box.lower + box.upper) / 2, (box.upper - box.lower) / 2
    return middle[:, None] + PROBE * half_widths[:, None] * np.eye(box.dim, 1 + states + box.dim, 1 + states)


def chosen_parts(system: System, box: Box, states: Floats, reach: Floats) -> tuple[int, ...]:
    """Slices of each parameter's range, in each of which f is nearly affine in the parameters at these states."""
    graph = system.graph()
    middles, radii = (expr.vector(name, box.dim) for name in ("middle", "half_width"))
    known = graph.states + graph.inputs
    piece = Linearisation(graph.variables, known + middles, [expr.ZERO] * len(known) + radii)
    forms = piece(graph.plant)
    program = Program(known + middles + radii, [*(form.error for form in forms), *map(piece.swing, forms)])
    points = np.hstack([states, system.samples(len(states))[1]])

    def missed_and_swing(parts: Floats) -> Floats:
        """At the worse of the two outermost pieces."""
        half = (box.upper - box.lower) / (2 * parts)
        ends = (box.lower + half, box.upper - half)
        tables = (np.c_[points, np.tile(np.r_[end, half], (len(points), 1))] for end in ends)
        sizes = np.array([program(table.T).reshape(2, len(reach), -1) / reach[:, None] for table in tables])
        return np.median(np.nan_to_num(sizes, nan=1e100).max((0, 2)), axis=-1)

    parts = np.ones(box.dim)
    swing = missed_and_swing(64 * parts)[1] * 64
    while 2 * parts.prod() <= _MOST_PIECES and missed_and_swing(parts)[0] > _MISSED * swing + 1e-9:
        parts = min((parts * (1 + axis) for axis in np.eye(box.dim)), key=lambda tried: missed_and_swing(tried)[0])
    return tuple(int(count) for count in parts)
