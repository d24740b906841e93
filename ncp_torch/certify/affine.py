"""Linearisation of an expression graph over a box, with a proved bound on what the linear part misses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ncp_torch.arrays import ROUNDING, TINY
from ncp_torch.certify.curves import curve, is_known
from ncp_torch.certify.interval import Interval
from ncp_torch.symbolic.expr import ONE, ZERO, Expr, Vector, dot, in_order, less, lift, maximum, where

_HALF = Interval.point(0.5)
# A line is used only while its error is below this share of the error of a constant.
_LINE_WORTHY = 0.9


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
        self.forms = {
            name: Affine(
                center, [ONE if other is name else ZERO for other in variables], ZERO, Interval.around(center, r)
            )
            for name, center, r in zip(variables, centers, radii, strict=True)
        }

    def __call__(self, outputs: Sequence[Expr]) -> list[Affine]:
        for node in in_order(outputs):
            if node not in self.forms:
                self.forms[node] = self._apply(node, *(self.forms[arg] for arg in node.args))
        return [self.forms[node] for node in outputs]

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


def _bounded(a: Affine, bounds: Interval) -> Affine:
    return Affine(a.value, a.slopes, a.error, bounds)
