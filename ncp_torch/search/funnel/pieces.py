"""The pieces of the parameters' box that search looks at. The certifier looks at all."""

from __future__ import annotations

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.derivatives import jacobian
from ncp_torch.symbolic.program import Program
from ncp_torch.systems.graph import Graph

_TELLING = 4


def _slopes(graph: Graph, x_star: Floats, u_star: Floats, parameters: Floats) -> Floats:
    """For each row of `parameters`, the velocity's Jacobian at x*, each entry over its own greatest size."""
    names = graph.states + graph.inputs
    velocity = graph.plant if graph.step is None else [f - x for f, x in zip(graph.plant, graph.states, strict=True)]
    points = np.column_stack([np.tile(np.r_[x_star, u_star], (len(parameters), 1)), parameters])
    slopes = np.nan_to_num(Program(names + graph.parameters, expr.flat(jacobian(velocity, names)))(points.T).T)
    sizes = np.abs(slopes).max(0)
    # A small entry matters little, however much it varies.
    rows = sizes.reshape(len(x_star), -1)
    return slopes / (np.maximum(rows, 0.2 * rows.max(-1, keepdims=True)).ravel() + 1e-300)


def telling_pieces(graph: Graph, x_star: Floats, u_star: Floats, pieces: Boxes) -> Boxes:
    """The few pieces whose plants are farthest from the nominal one, and from each other."""
    if len(pieces) <= _TELLING:
        return pieces
    places = (pieces.centers - pieces.hull().centers) / np.maximum(pieces.hull().radii, 1e-300)
    features = np.hstack([_slopes(graph, x_star, u_star, pieces.centers), 0.01 * places])
    distances, chosen = np.linalg.norm(features - features.mean(0), axis=-1), []
    for _ in range(_TELLING):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(features - features[chosen[-1]], axis=-1))
    return pieces[chosen]
