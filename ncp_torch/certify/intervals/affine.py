"""Linearisation of an expression graph over a box, with a proved bound on what the linear part misses.

It is affine arithmetic (de Figueiredo and Stolfi, 2004), with one error term for each node.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

from ncp_torch.arrays import ROUNDING, TINY
from ncp_torch.certify.intervals import pieces
from ncp_torch.certify.intervals.curves import curve, is_known
from ncp_torch.certify.intervals.interval import Interval
from ncp_torch.symbolic.expr import ONE, ZERO, Expr, Vector, add_up, dot, in_order, less, lift, maximum, minimum, where
from ncp_torch.symbolic.switches import opposite

_HALF = Interval.point(0.5)
# A line is used only while its error is below this share of the error of a constant.
_LINE_WORTHY = 0.9
# Branches are linearised on their own side of at most this many switches, since each one doubles the work.
_MOST_SIDES = 3


@dataclass(frozen=True)
class Affine:
    """At every offset |z| <= radii, the quantity is within `error` of `value + slopes . z`, and within `bounds`."""

    value: Expr
    slopes: Vector
    error: Expr
    bounds: Interval


class Linearisation:
    """Affine forms of expressions on the box `centers +- radii` of their variables."""

    def __init__(self, variables: Sequence[Expr], centers: Sequence[Expr], radii: Sequence[Expr]) -> None:
        self.radii = list(radii)
        #: Which variables, by position, meet a curve, a kink or another variable.
        self.nonlinear: set[int] = set()
        #: Inside a branch, what each switch above it implies. Forms then hold only where the branch is taken.
        self._sides: list[dict[Expr, Interval]] = []
        self._grain: Vector | None = None
        self.forms = {
            name: Affine(
                center, [ONE if other is name else ZERO for other in variables], ZERO, Interval.around(center, r)
            )
            for name, center, r in zip(variables, centers, radii, strict=True)
        }

    def __call__(self, outputs: Sequence[Expr]) -> list[Affine]:
        for node in in_order(outputs):
            if node not in self.forms:
                self.forms[node] = self._cut(node, self._apply(node, *(self.forms[arg] for arg in node.args)))
        return [self.forms[node] for node in outputs]

    def fix(self, name: Expr, bounds: Interval) -> None:
        """Add a variable that is known only to lie within `bounds`."""
        self.forms[name] = self._level(bounds)

    def tilted(self, outputs: Sequence[Expr], grain: Sequence[Expr]) -> list[Affine]:
        """Forms that rise across each jump, over a distance of at least `grain` per variable. Any grain will do."""
        other = copy.copy(self)
        other._grain, other.forms = list(grain), {node: form for node, form in self.forms.items() if node.op == "var"}
        return other(outputs)

    def swing(self, form: Affine) -> Expr:
        """How far the linear part moves over the box, up to rounding."""
        return dot(map(abs, form.slopes), self.radii)

    def range(self, form: Affine) -> Interval:
        """The tighter of the two enclosures; NaN if the interval one is."""
        return form.bounds.narrowed(Interval.around(form.value, (self.swing(form) + form.error) * (1 + ROUNDING)))

    def _apply(self, node: Expr, *args: Affine) -> Affine:
        if node.constant:
            return Affine(node, [ZERO] * len(self.radii), ZERO, Interval.point(node))
        a, b = args[0], args[-1]
        if (same := pieces.unwrapped(node)) is not node:
            return self([same])[0]
        match node.op:
            case "neg":
                return _negated(a)
            case "add" | "sub":
                return self._sum(a, b if node.op == "add" else _negated(b))
            case "mul":
                return self._curved("power", a, 2) if a is b else self._product(a, b)
            case "div":
                return self._product(a, self._curved("reciprocal", b))
            case "abs":
                return _bounded(self._sum(self._ramp(a), self._ramp(_negated(a))), abs(self.range(a)))
            case "max":
                return self._greater(a, b)
            case "min":
                return _negated(self._greater(_negated(a), _negated(b)))
            case "about":
                doubt = lift(node.value)
                return self._sum(a, Affine(ZERO, [ZERO] * len(self.radii), doubt, Interval(-doubt, doubt)))
            case "branch":
                return self._branch(*node.args)
            case "floor" | "round" | "trunc":
                return self._stairs(node.op, a)
            case "fraction":
                return self._fraction(a)
            case "atan2":
                return self._angle(*node.args)
            case "sqrt" | "pow" if self._sides or pieces.has_pieces(node):
                return self._root(node)
        return self._curved(node.op, a, node.value)

    def _form(self, value: Expr, slopes: Vector, error: Expr, size: Expr, bounds: Interval) -> Affine:
        """`size` bounds the terms whose rounding went into `value` and `slopes`."""
        return Affine(value, slopes, (error + size * ROUNDING) * (1 + ROUNDING) + TINY, bounds)

    def _sum(self, a: Affine, b: Affine) -> Affine:
        value, slopes = a.value + b.value, [p + q for p, q in zip(a.slopes, b.slopes, strict=True)]
        size = abs(value) + dot(map(abs, slopes), self.radii)
        return self._form(value, slopes, a.error + b.error, size, a.bounds + b.bounds)

    def _product(self, a: Affine, b: Affine) -> Affine:
        swing_a, swing_b = self.swing(a), self.swing(b)
        if swing_a is not ZERO and swing_b is not ZERO:
            self._note(a, b)
        slopes = [dot((a.value, b.value), (q, p)) for p, q in zip(a.slopes, b.slopes, strict=True)]
        error = dot((abs(a.value), abs(b.value), swing_a + a.error), (b.error, a.error, swing_b + b.error))
        size = (abs(a.value) + swing_a) * (abs(b.value) + swing_b)
        return self._form(a.value * b.value, slopes, error, size, a.bounds * b.bounds)

    def _curved(self, op: str, a: Affine, exponent: float = 0.0) -> Affine:
        """Expand about the middle of the argument's range, or use a constant where the range is too wide for a line."""
        span = self.range(a)
        pivot = Interval.point(span.middle)
        at_pivot, across, offset = curve(op, pivot, exponent), curve(op, span, exponent), span - pivot
        slope = Interval.point(at_pivot.slope.middle)
        taylor = at_pivot.value + (at_pivot.slope - slope) * offset + _HALF * across.curvature * offset.power(2)
        rest = (across.value - slope * offset).narrowed(taylor)
        worthy = less(rest.radius, across.value.radius * _LINE_WORTHY)
        rest = Interval(where(worthy, rest.low, across.value.low), where(worthy, rest.high, across.value.high))
        return self._line(
            a, where(worthy, slope.low, 0), pivot.low, rest, across.value, is_known(span) + is_known(across.value)
        )

    def _ramp(self, a: Affine) -> Affine:
        """max(a, 0). For any slope in [0, 1] the rest is convex and not negative, so its peak is at an end."""
        span = self.range(a)
        above, below = maximum(span.high, 0), maximum(-span.low, 0)
        slope = where(less(0, below), above / (above + below), 1)
        rest = Interval(ZERO, maximum((1 - slope) * above, slope * below) * (1 + ROUNDING))
        return self._line(a, slope, ZERO, rest, span.at_least_zero(), is_known(span))

    def _greater(self, a: Affine, b: Affine) -> Affine:
        first, second = self.range(a), self.range(b)
        bounds = Interval(maximum(first.low, second.low), maximum(first.high, second.high))
        return _bounded(self._sum(b, self._ramp(self._sum(a, _negated(b)))), bounds)

    def _branch(self, switch: Expr, then: Expr, otherwise: Expr) -> Affine:
        """The branch that is taken throughout, or else the hull of both."""
        s = self.forms[switch]
        span = self.range(s)
        p, q = self._on_side(then, switch, True), self._on_side(otherwise, switch, False)
        if otherwise.op == "branch" and otherwise.args[0] is opposite(switch):  # as in a sign
            below, tie = (self._on_side(node, switch, False) for node in otherwise.args[1:])
            across = self._hull(s, p, below, tie)
        else:
            across = self._hull(s, p, q, None)
        taken = chosen(less(0, span.low), p, chosen(less(0, span.high), across, q))
        return _provided(taken, self._known(s))

    def _on_side(self, node: Expr, switch: Expr, above: bool) -> Affine:
        """A form that holds where the switch is on that side. A root or a quotient may have no other."""
        if len(self._sides) == _MOST_SIDES:
            return self.forms[node]
        limits = pieces.implied(switch, above, lambda known: self.range(self.forms[known]))
        stale = pieces.worth_repeating(node, limits)
        if not stale:
            return self.forms[node]
        side = copy.copy(self)
        side._sides = [*self._sides, limits]
        side.forms = {known: side._cut(known, form) for known, form in self.forms.items() if known not in stale}
        return side([node])[0]

    def _cut(self, node: Expr, form: Affine) -> Affine:
        for limits in self._sides:
            if node in limits:
                form = _bounded(form, form.bounds.narrowed(limits[node]))
        return form

    def _hull(self, s: Affine, p: Affine, q: Affine, tie: Affine | None) -> Affine:
        """Covers p where s >= 0, q where s <= 0 and `tie` where s = 0, by a blend of the linear parts of p and q.

        Their gap is split into a multiple of s, which is known on each side, and a jump that is small where they join.
        """
        self._note(s, p, q)
        span = self.range(s)
        above, below = span.at_least_zero(), -(-span).at_least_zero()
        share = Interval.point(above.high / (above.high - below.low + TINY))
        first, second = self._linear_part(p), self._linear_part(q)
        gap = self._sum(first, _negated(second))
        ratio, jump = self._split(gap, s)
        line, tilt = self._sum(second, self._scaled(gap, share.low)), Interval.point(0)
        if self._grain is not None:
            # A line through the jump misses no more than a constant does, up to this slope.
            tilt = Interval.point(jump.middle / (maximum(span.magnitude, dot(map(abs, s.slopes), self._grain)) + TINY))
            line = self._sum(line, self._scaled(s, tilt.low))
        remaining = Interval.point(1) - share
        rest = ((remaining * ratio - tilt) * above + remaining * jump + Interval.around(0, p.error)).hull(
            Interval.around(0, q.error) - (share * ratio + tilt) * below - share * jump
        )
        bounds, known = self.range(p).hull(self.range(q)), self._known(p, q)
        if tie is not None:
            rest = rest.hull(self._split(self._sum(tie, _negated(second)), s)[1] - share * jump)
            bounds, known = bounds.hull(self.range(tie)), known + self._known(tie)
        blend = self._sum(line, self._level(rest))
        best = chosen(less(blend.error, bounds.radius * 1.01), _bounded(blend, bounds), self._level(bounds))
        return _provided(best, known)

    def _split(self, a: Affine, s: Affine) -> tuple[Interval, Interval]:
        """The multiple of s that best fits a, and the range of what is left."""
        moves = [[dot([slope], [r]) for slope, r in zip(form.slopes, self.radii, strict=True)] for form in (s, a)]
        ratio = dot(*moves) / (dot(moves[0], moves[0]) + TINY)
        return Interval.point(ratio), self.range(self._sum(a, self._scaled(s, -ratio)))

    def _stairs(self, op: str, a: Affine) -> Affine:
        """A constant, or the argument itself where it spans several steps."""
        span, rest = self.range(a), Interval(*map(lift, pieces.STAIR_OFFSETS[op]))
        bounds = Interval(Expr(op, span.low), Expr(op, span.high))
        sloped = self._line(a, ONE, ZERO, rest, bounds, ZERO)
        return _provided(chosen(less(sloped.error, bounds.radius), sloped, self._level(bounds)), self._known(a))

    def _fraction(self, a: Affine) -> Affine:
        """a - floor(a)."""
        span, unit = self.range(a), Interval(ZERO, ONE)
        first, last = Expr("floor", span.low), Expr("floor", span.high)
        within = self._sum(a, self._level(Interval.point(-first)))
        self._note(a)
        form = chosen(less(first, last), self._level(unit), _bounded(within, within.bounds.narrowed(unit)))
        return _provided(form, self._known(a))

    def _angle(self, y: Expr, x: Expr) -> Affine:
        """atan2, by the half-plane that holds the box best. Across the cut or the origin it is any angle."""
        rise, run = self.range(self.forms[y]), self.range(self.forms[x])
        right, upper, lower, half_turn = self(pieces.angle_charts(y, x))
        widest = half_turn.bounds.high * (0.5 if x.op == "abs" else 1)  # atan2(0, -0.0) is pi
        form = chosen(
            less(0, rise.low), upper, chosen(less(rise.high, 0), lower, self._level(Interval(-widest, widest)))
        )
        return _provided(
            chosen(less(maximum(rise.low, -rise.high, 0), run.low), right, form),
            self._known(self.forms[y], self.forms[x]),
        )

    def _root(self, node: Expr) -> Affine:
        """A fractional power of a quantity that may rest at 0, where the slope of a root is infinite."""
        a = self.forms[node.args[0]]
        span = self.range(a)
        not_negative, _ = pieces.signs(node.args[0], lambda known: self.range(self.forms[known]))
        span = span.at_least_zero().where(not_negative, span)
        plain = self._curved(node.op, _bounded(a, span), node.value)
        if node.value > 1:
            return plain
        # A concave curve lies below its tangent, and less any line it is least at an end.
        root = (Expr("sqrt", span.low) + Expr("sqrt", span.high)) * 0.5
        pivot = Interval.point(root * root)
        tangent = curve(node.op, pivot, node.value)
        slope = Interval.point(tangent.slope.middle)
        ends = (Interval.point(span.low), Interval.point(span.high))
        least = minimum(*((curve(node.op, end, node.value).value - slope * (end - pivot)).low for end in ends))
        rest = Interval(least, (tangent.value + (tangent.slope - slope) * (span - pivot)).high)
        line, level = self._line(a, slope.low, pivot.low, rest, plain.bounds, ZERO), self._level(plain.bounds)
        steep = _provided(chosen(less(line.error, level.error), line, level), self._known(a))
        return chosen(less(span.low * 16, span.high), steep, plain)

    def _known(self, *forms: Affine) -> Expr:
        """0, or NaN if any of them may be undefined."""
        return add_up(is_known(self.range(form)) + (form.error - form.error) for form in forms)

    def _level(self, bounds: Interval) -> Affine:
        return Affine(bounds.middle, [ZERO] * len(self.radii), bounds.radius, bounds)

    def _scaled(self, a: Affine, factor: Expr) -> Affine:
        return self._product(a, self._level(Interval.point(factor)))

    def _linear_part(self, a: Affine) -> Affine:
        return Affine(a.value, a.slopes, ZERO, Interval.around(a.value, self.swing(a) * (1 + ROUNDING) + TINY))

    def _line(self, a: Affine, slope: Expr, pivot: Expr, rest: Interval, bounds: Interval, known: Expr) -> Affine:
        """The form of `slope (a - pivot) + rest`. `known` is 0, or NaN to carry a failed domain into the error."""
        self._note(a)
        size = abs(slope) * (abs(a.value - pivot) + self.swing(a)) + abs(rest.middle)
        slopes = [dot([slope], [entry]) for entry in a.slopes]
        error = abs(slope) * a.error + rest.radius + known
        return self._form(slope * (a.value - pivot) + rest.middle, slopes, error, size, bounds)

    def _note(self, *forms: Affine) -> None:
        self.nonlinear |= {index for form in forms for index, slope in enumerate(form.slopes) if slope is not ZERO}


def _negated(a: Affine) -> Affine:
    return Affine(-a.value, [-slope for slope in a.slopes], a.error, -a.bounds)


def chosen(condition: Expr, a: Affine, b: Affine) -> Affine:
    slopes = [where(condition, p, q) for p, q in zip(a.slopes, b.slopes, strict=True)]
    value, error = where(condition, a.value, b.value), where(condition, a.error, b.error)
    return Affine(value, slopes, error, a.bounds.where(condition, b.bounds))


def _provided(a: Affine, known: Expr) -> Affine:
    """`known` is 0, or NaN to void the form."""
    return Affine(a.value, a.slopes, a.error + known, Interval(a.bounds.low + known, a.bounds.high + known))


def _bounded(a: Affine, bounds: Interval) -> Affine:
    return Affine(a.value, a.slopes, a.error, bounds)
