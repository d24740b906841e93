"""Taking the wrapping of angles out of expressions: what is left differs by whole periods, and has no jump there."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping
from fractions import Fraction

from ncp_torch.symbolic.expr import PARTIAL, ZERO, Expr, Vector, add_up, in_order, substitute
from ncp_torch.symbolic.periodic import whole_turns
from ncp_torch.symbolic.switches import JUMPS, branch

_TURN = 2 * math.pi
# Many sub-steps give a node ever more factors. Past this, the rest are left as they are.
_MOST_TERMS = 512


def unwrapped(outputs: Vector, states: Vector, periods: Mapping[int, float]) -> Vector:
    """Equal expressions with no wider domain, up to whole periods in those that have one, by their index."""
    if not any(node.op in JUMPS for node in in_order(outputs)):
        return outputs
    # Only a declared period stands for the exact one. Any other wrap misses whole turns by a rounding.
    angles = {states[index] for index in periods}
    rules = {op: lambda angle, op=op: Expr(op, _unwrapped(angle, _TURN, angles)) for op in ("sin", "cos")}
    outputs = substitute(outputs, {}, rules)
    return [_unwrapped(node, periods[index]) if index in periods else node for index, node in enumerate(outputs)]


def _unwrapped(output: Expr, period: float, angles: set[Expr] | None = None) -> Expr:
    """With `angles`, only the wraps that depend on one of them are taken out."""
    place = {node: index for index, node in enumerate(in_order([output]))}
    jumping: set[Expr] = set()
    eligible = set(place if angles is None else angles)
    for node in place:
        if not eligible.isdisjoint(node.args):
            eligible.add(node)
        if (node.op in JUMPS and node in eligible) or any(part in jumping for part, _ in _parts(node, Fraction(1))):
            jumping.add(node)
    if angles is not None and output not in jumping:
        return output
    # A node can enter by several factors, and may change by whole periods over each.
    terms = [(output, Fraction(1))]
    seen, waiting = set(terms), list(terms)
    while waiting and len(terms) < _MOST_TERMS:
        # Whole periods come with the large factors: the small ones have passed through a time step.
        waiting.remove(term := max(waiting, key=lambda term: abs(term[1])))
        new = [part for part in dict.fromkeys(_parts(*term)) if part[0] in jumping and part not in seen]
        seen.update(new)
        terms += new
        waiting += new
    done: dict[tuple[Expr, Fraction], Expr] = {}
    for term in sorted(terms, key=lambda term: place[term[0]]):
        done[term] = _rebuilt(*term, [done.get(part, part[0]) for part in _parts(*term)], period)
    result = done[terms[0]]
    # A product with zero keeps a quantity's domain, and nothing else of it.
    kept = set(in_order([result]))
    return result + add_up(node * 0 for node in place if node.op in PARTIAL and not (node in kept or _scale(node)))


def _scale(node: Expr) -> Fraction | None:
    """The factor of a product or quotient with a constant."""
    if node.op in ("mul", "div") and (factor := node.args[1]).constant and factor.total and factor.value:
        return Fraction(factor.value) ** (1 if node.op == "mul" else -1)
    return None


def _parts(node: Expr, factor: Fraction) -> list[tuple[Expr, Fraction]]:
    """The arguments in which a node is linear, each with the factor by which it enters the output."""
    if node.op in ("add", "sub"):
        return [(node.args[0], factor), (node.args[1], factor if node.op == "add" else -factor)]
    if node.op == "branch":
        return [(side, factor) for side in node.args[1:]]
    if node.op == "neg":
        return [(node.args[0], -factor)]
    if scale := _scale(node):
        return [(node.args[0], factor * scale)]
    if node.op == "fraction":
        return [(node.args[0], factor)]
    if (angle := _angle_of(node)) is not None:
        return [(angle, factor)]
    return []


def _angle_of(node: Expr) -> Expr | None:
    """The a of atan2(sin a, cos a)."""
    if node.op == "atan2" and node.args[0].op == "sin" and node.args[1] is Expr("cos", *node.args[0].args):
        return node.args[0].args[0]
    return None


def _rebuilt(node: Expr, factor: Fraction, parts: list[Expr], period: float) -> Expr:
    """`parts` stand for those of `_parts`. Times its factor, each is within whole periods of what it replaces."""
    if node.op in ("floor", "round", "trunc"):
        return ZERO if whole_turns(factor, period) else node
    if node.op == "fraction":
        return parts[0] if whole_turns(factor, period) else node
    if node.op == "atan2":
        return parts[0] if parts and whole_turns(factor * Fraction(_TURN), period) else node
    if node.op == "branch":
        then, otherwise = (_without_turns(side, factor, period) for side in parts)
        return then if then is otherwise else branch(node.args[0], *parts)
    if all(part is arg for part, arg in zip(parts, node.args, strict=False)):
        return node
    if node.op == "mul" and parts[0].op == "div" and parts[0].args[1] is node.args[1]:
        return parts[0].args[0]
    return getattr(operator, node.op.replace("div", "truediv"))(*parts, *node.args[len(parts) :])


def _without_turns(node: Expr, factor: Fraction, period: float) -> Expr:
    constant = node.args[1] if node.op in ("add", "sub") else node
    if constant.constant and constant.total and whole_turns(factor * Fraction(constant.value), period):
        return node.args[0] if node.args else ZERO
    return node
