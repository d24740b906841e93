"""What is wrong with an equilibrium: f is undefined there, it was rounded, or it lies on the region's edge."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np
import torch

from ncp_torch.arrays import Floats, Mask, show
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.partition import uncovered
from ncp_torch.systems.misreadings import other_kind
from ncp_torch.systems.wording import label, labels

if TYPE_CHECKING:
    from ncp_torch.systems.system import System

# Three digits are off by up to half of this share.
_CLOSE = 0.01
_NEWTON_STEPS, _MOST_UNKNOWNS = 12, 128


def not_at_rest(system: System) -> str:
    """The refusal of a pair (x*, u*) that does not hold still."""
    residual = system.evaluate(system.x_star, system.u_star)
    found = _value_at_rest(system, None if system.parameters is None else system.nominal_parameters)
    if not np.isfinite(residual).all():
        entries = labels("state", np.flatnonzero(~np.isfinite(residual)), system.state_names)
        what = "next value" if system.discrete else "derivative"
        return (
            f"f is undefined at the equilibrium: the {what} of {entries} is not finite, got {found}. Look for "
            "0 / 0, a division by zero, or a root or logarithm outside its domain. Rewrite a term that has a limit "
            "there, such as sin(a) / a as torch.sinc(a / torch.pi); else choose an equilibrium where f is finite."
        )
    fix = other_kind(system) or _exact_pair(system)
    fix = fix or "Pass equilibrium=(x*, u*) with a state and input that hold still."
    where = "" if system.parameters is None else " at the middle of the parameters"
    return f"An equilibrium needs f(x*, u*) = {'x*' if system.discrete else 0}{where}, got {found}. {fix}"


def undefined_parameters(system: System) -> str:
    """The refusal of a box of parameters on whose faces f has no value at the equilibrium. Empty if it has."""
    if (box := system.parameters) is None:
        return ""
    moved = np.vstack([np.eye(box.dim, dtype=bool), np.ones(box.dim, bool)])
    points = np.vstack([np.where(moved, bound, system.nominal_parameters) for bound in (box.lower, box.upper)])
    values = system.evaluate(np.tile(system.x_star, (len(points), 1)), system.u_star, points)
    if not (undefined := ~np.isfinite(values).all(-1)).any():
        return ""
    return (
        f"f must be defined for every p in parameters={box}, got {_value_at_rest(system, points[undefined][0])}. "
        "Narrow the box: a mass or a length that f divides by cannot reach 0."
    )


def _value_at_rest(system: System, p: Floats | None) -> str:
    with torch.no_grad():
        value = system(torch.tensor(system.x_star), torch.tensor(system.u_star), p).numpy()
    arguments = (show(part) for part in (system.x_star, system.u_star, p) if part is not None)
    return f"f({', '.join(arguments)}) = {show(value)}"


def _exact_pair(system: System) -> str:
    typed, dim = np.r_[system.x_star, system.u_star], system.state_dim
    if len(typed) > _MOST_UNKNOWNS:
        return ""
    is_input, said = np.arange(len(typed)) >= dim, ""
    for free in _suspects(typed, is_input):
        point = _newton(system, typed, free)
        state, held = point[:dim], point[dim:]
        if not system.holds_still(state, held):
            continue
        pair = f"equilibrium=({state.tolist()}, {held.tolist()})"
        close = np.all(np.abs(point - typed) <= _CLOSE * np.where(typed, np.abs(typed), 0.01))
        if np.any((held < system.inputs.lower) | (held > system.inputs.upper)):
            pair += ", with input bounds that allow it"
        elif close:
            return f"That pair is close to an exact one, as if rounded. Pass {pair}."
        if close or np.array_equal(state, system.x_star):
            said = said or f"Another pair holds still: pass {pair}."
    return said


def _suspects(typed: Floats, is_input: Mask) -> Iterator[Mask]:
    """Which entries to adjust. Those with the most digits are the likeliest to be rounded, and x* is the user's aim."""
    digits = np.array(
        [len(Decimal(repr(entry)).normalize().as_tuple().digits) * bool(entry) for entry in typed.tolist()]
    )
    for least in np.unique(digits)[::-1]:
        yield from (free for free in (is_input & (digits >= least), digits >= least) if free.any())


def _newton(system: System, point: Floats, free: Mask) -> Floats:
    """Gauss-Newton on f = 0, by the least relative change of the `free` entries."""
    dim, scale = system.state_dim, np.where(point, np.abs(point), 0.01) * free
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            try:
                residual = system.evaluate(point[:dim], point[dim:])
                slopes = np.hstack(list(system.slopes(point))) * scale
            except Exception:
                # The user's code need not run this far from where they meant it to.
                return point * np.nan
            if not (residual.any() and np.isfinite(residual).all() and np.isfinite(slopes).all()):
                break
            size = np.abs(slopes).max(-1)
            size[size == 0] = 1
            point = point - scale * np.linalg.lstsq(slopes / size[:, None], residual / size, rcond=1e-8)[0]
    return point


def on_edge(x_star: Floats, region: Boxes, margin: Floats, names: Sequence[str] = ()) -> str:
    """The refusal of an equilibrium that is within `margin` of leaving the region. Empty if it is further in."""
    edges, moves = [], []
    for axis, step in enumerate(np.diag(margin)):
        for side, way, probe in (("lower", "below", x_star - step), ("upper", "above", x_star + step)):
            if not Boxes(probe[None], probe[None]).within(region).any():
                edges.append(f"the {side} edge of {label('state', axis, names)}")
                moves.append(f"{way} {x_star[axis]:g}")
    if edges:
        place = " and ".join(edges)
        fix = f"Move {'that edge' if len(edges) == 1 else 'those edges'} {' and '.join(moves)}"
    elif len(uncovered(Boxes.inside(x_star[None], margin[None]), region)):
        place, fix = "the edge of the region, at a corner between its boxes", "Add a box with x* in its middle"
    else:
        return ""
    return (
        f"The region must reach past the equilibrium on every side, but x* = {show(x_star)} lies on {place}, so no "
        f"epsilon fits. {fix}, by more than epsilon, even if the plant never goes there."
    )
