"""What a policy claims."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Certificate:
    """From every certified start and for all t >= 0, `n(x(t)) <= max(gain exp(-rate t) n(x(0)), offset)`.

    Attributes:
        kind: "enclosure", a proof, or "lipschitz", which is as true as its assumptions.
        rate: The exponential rate, per unit of time.
        gain: How far the norm may overshoot the exponential.
        offset: The norm that the loop ends up within.
        coverage: The certified share of the region's volume; exactly 1 only if nothing is left.
        hops: The most signals that any cell needs before the norm has shrunk at the rate.
        assumptions: What the claim rests on, in words.
        disturbance: Per state, the bound on an additive w(t) that the claim allows for.
        measurement_error: Per state, the bound on the error of a reading that the claim allows for.
        parameters: What `verify` needs for this kind of certificate, such as the Lipschitz constant and its source.
    """

    kind: str
    rate: float
    gain: float
    offset: float
    coverage: float
    hops: int = 1
    assumptions: tuple[str, ...] = ()
    disturbance: tuple[float, ...] | None = None
    measurement_error: tuple[float, ...] | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
