"""What a policy claims, in a few plain lines. Figures are rounded to the safe side, so that the lines are true too."""

from __future__ import annotations

import decimal
import math
import unicodedata
import weakref
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR
from typing import TYPE_CHECKING

from ncp_torch.geometry.region import Ball, Box, member_boxes
from ncp_torch.policy.certificate import Certificate
from ncp_torch.policy.lookup import Lookup
from ncp_torch.policy.problem_data import ProblemData

if TYPE_CHECKING:
    from ncp_torch.policy.policy import Policy

#: The half-width about x* for which a run's settling time is recorded, unless it has a target.
REPORTED_TOLERANCE = 0.01
_DECADES, _MOST_LISTED = 15, 3
# Longest paths take at most cells^2 links times ranks. A repr waits for this much.
_QUICK_WORK = 2**26
# Control characters, line breaks, and what turns the direction of the text that follows.
_UNSHOWN_KINDS, _UNSHOWN_DIRECTIONS = ("Cc", "Cs", "Zl", "Zp"), ("LRE", "RLE", "LRO", "RLO", "LRI", "RLI", "FSI")
# A policy has a new look-up whenever its table or its claims change.
_quoted: weakref.WeakKeyDictionary[Lookup, tuple[float, float]] = weakref.WeakKeyDictionary()


def reported_settling(policy: Policy) -> float:
    """The proved time to the target if there is one, and else to the reported tolerance."""
    return policy.settling_time(REPORTED_TOLERANCE) if policy.data.target is None else policy.time_to_target()


def quoted_settling(policy: Policy) -> tuple[float, float]:
    """A round tolerance and the region's settling time for it, or (inf, 0) if no tolerance says anything.

    It is the reported tolerance, unless that is finer than what is proved, or so coarse that it holds from the start.
    """
    if (lookup := policy._lookup()) not in _quoted:
        _quoted[lookup] = _telling_settling(policy)
    return _quoted[lookup]


def _telling_settling(policy: Policy) -> tuple[float, float]:
    if 0 < (time := policy.settling_time(REPORTED_TOLERANCE)) < math.inf:
        return REPORTED_TOLERANCE, time
    coarser = [digit * 10.0**power for power in range(_DECADES) for digit in (2, 5, 10)]
    for factor in coarser if time else [0.1**power for power in range(1, _DECADES)]:
        tolerance = float(f"{REPORTED_TOLERANCE * factor:.1g}")
        if (other := policy.settling_time(tolerance)) != time:
            return (tolerance, other) if 0 < other < math.inf else (math.inf, 0.0)
    return math.inf, 0.0


def guarantee_lines(policy: Policy, assumptions: bool = True, quick: bool = False) -> list[str]:
    """The claim in words.

    Without `assumptions`, those of a weaker certificate are left for a verdict to list. With `quick`, a settling time
    that may take long to work out is left to be asked for.
    """
    claim, data = policy.certificate, policy.data
    gain, offset = (_rounded(value, ROUND_CEILING) for value in (claim.gain, claim.offset))
    order = "max norm" if data.norm.order == math.inf else f"{data.norm.order:g}-norm"
    weighted = "" if data.norm.weight is None else "weighted "
    times = "" if claim.kind == "lipschitz" else " and at every sample" if data.discrete else " and at all times"
    lines = [
        f"Certified {_share(data, claim)} of the {region_name(data)} of {data.name} with {len(policy):,} "
        f"cell{'s' * (len(policy) != 1)}.",
        _region(data),
        f"From every certified start{times}:",
        f"    n(x(t)) <= max({gain} exp(-{_rounded(claim.rate, ROUND_FLOOR)} t) n(x(0)), {offset})",
        f"where n is the distance from the equilibrium in the {weighted}{order}.",
        *(_quick_settling(policy) if quick else _settling(policy)),
        *_constraints(data),
        *_uncertainty(data, claim),
        *_standing(data, claim, assumptions),
    ]
    return [one_line(line) for line in lines]


def region_name(data: ProblemData) -> str:
    """What coverage is a share of."""
    return "free region" if data.constraints else "region"


def one_line(text: str) -> str:
    """A name must not start a line of its own, or steer the terminal."""
    return text if text.isprintable() else "".join(map(_shown, text))


def _shown(char: str) -> str:
    hidden = unicodedata.category(char) in _UNSHOWN_KINDS or unicodedata.bidirectional(char) in _UNSHOWN_DIRECTIONS
    return ascii(char)[1:-1] if hidden else char


def _share(data: ProblemData, claim: Certificate) -> str:
    if claim.coverage == 1:
        return "all"
    counted_on_points = data.level is not None or data.constraints.function
    return f"{'about ' if counted_on_points else ''}{_rounded(min(100 * claim.coverage, 99.99), ROUND_FLOOR)}%"


def _region(data: ProblemData) -> str:
    if isinstance(data.region, Ball):
        where = f"the ball n(x) <= {_rounded(data.region.level, ROUND_FLOOR)}"
    else:
        where = _boxes(member_boxes(data.region), data.state_names, "a union of {} boxes")
    return f"The {region_name(data)} is {where}{', less what the constraints forbid' * bool(data.constraints)}."


def _settling(policy: Policy) -> list[str]:
    data = policy.data
    if data.target is None:
        tolerance, time = quoted_settling(policy)
        claim = f"every state stays within {tolerance:g} of the equilibrium" if time else ""
    else:
        time, box = policy.time_to_target(), _ranges(data.target, data.state_names, outward=True)
        claim = f"the state stays in the target ({box})" if time < math.inf else ""
    return [f"From such a start in the region, {claim} after t = {_rounded(time, ROUND_CEILING)}."] if claim else []


def _quick_settling(policy: Policy) -> list[str]:
    if len(policy) ** 2 * (1 if policy.ranks is None else policy.certificate.hops) <= _QUICK_WORK:
        try:
            return _settling(policy)
        except Exception:  # a repr has to work for a table that was edited, or whose tensors hold no data
            pass
    method = "settling_time(tolerance)" if policy.data.target is None else "time_to_target()"
    return [f"policy.{method} gives the proved time."]


def _constraints(data: ProblemData) -> list[str]:
    constraints, names, claims = data.constraints, data.state_names, []
    if constraints.keep_in is not None:
        claims.append(f"keeps {_ranges(constraints.keep_in, names, outward=True)}")
    if constraints.avoid:
        claims.append(f"never enters {_boxes(constraints.avoid, names, 'any of the {} boxes to avoid')}")
    if constraints.function:
        claims.append(f"keeps the constraint {constraints.function['name']}(x) <= 0")
    return [f"{'At its samples' if data.discrete else 'At all times'} the state {claim}." for claim in claims]


def _allowances(claim: Certificate) -> dict[str, list[float]]:
    """Empty where there is none."""
    bounds = {"disturbance": claim.disturbance, "measurement error": claim.measurement_error}
    return {name: list(sizes) if sizes and any(sizes) else [] for name, sizes in bounds.items()}


def _uncertainty(data: ProblemData, claim: Certificate) -> list[str]:
    lines = [f"This allows for a {name} of up to {sizes}." for name, sizes in _allowances(claim).items() if sizes]
    if data.parameters is not None:
        names = [f"p[{index}]" for index in range(data.parameters.dim)]
        lines.append(f"This holds for all constant parameters with {_ranges(data.parameters, names)}.")
    return lines


def _standing(data: ProblemData, claim: Certificate, assumptions: bool) -> list[str]:
    if claim.kind == "enclosure":
        model = f"discrete-time model with a step of {data.dt:g}" if data.discrete else "continuous-time model"
        absent = " and no ".join(name for name, sizes in _allowances(claim).items() if not sizes)
        exact = [f"It assumes no {absent}."] if absent else []
        return [f"This is a proof about the {model} (certificate: enclosure).", *exact]
    listed = [f"  - {assumption}" for assumption in claim.assumptions]
    return [f"It is as true as these assumptions (certificate: {claim.kind}):", *listed] if assumptions else []


def _boxes(boxes: Sequence[Box], names: Sequence[str], many: str) -> str:
    if len(boxes) > _MOST_LISTED:
        return many.format(len(boxes))
    return " or ".join(("{}" if len(boxes) == 1 else "({})").format(_ranges(box, names)) for box in boxes)


def _ranges(box: Box, names: Sequence[str], outward: bool = False) -> str:
    parts = []
    down, up = (ROUND_FLOOR, ROUND_CEILING) if outward else (ROUND_CEILING, ROUND_FLOOR)
    for axis, (low, high) in enumerate(zip(box.lower.tolist(), box.upper.tolist(), strict=True)):
        name, width = names[axis] if names else f"x{axis}", high - low
        # A narrow range far from 0 needs more digits.
        digits = (
            17 if not width else 4 + int(math.log10(max(abs(low), abs(high), width) / width)) if width < math.inf else 4
        )
        least, most = _rounded(low, down, digits), _rounded(high, up, digits)
        if low > -math.inf:
            parts.append(f"{name} in [{least}, {most}]" if high < math.inf else f"{name} >= {least}")
        elif high < math.inf:
            parts.append(f"{name} <= {most}")
    return ", ".join(parts) or "any value"


def _rounded(value: float, direction: str, digits: int = 4) -> str:
    number = float(decimal.Context(digits, direction).create_decimal(repr(float(value))))
    return repr(number).removesuffix(".0") if digits > 6 else f"{number:g}"
