"""The record of a finished run."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

from ncp_torch.errors import NcpWarning, NotCertifiedError
from ncp_torch.policy.plain_words import REPORTED_TOLERANCE
from ncp_torch.policy.policy import Policy

__all__ = ["REPORTED_TOLERANCE", "Run"]


@dataclass(frozen=True)
class Run:
    """A finished run.

    Attributes:
        policy: What was certified.
        seconds: Synthesis with certification, the earlier parts of a resumed run included.
        rounds: Rounds of search, certify and split.
        phase_seconds: The time spent in each phase.
        stop_reason: Why the run ended with cells still open; empty if it did not.
        shortfall: Where coverage is missing and what to try; empty if coverage is full.
        primary: False on all but the first process of a distributed run, which alone should write files.
        signal_number: The signal that came during the run, or 0.
    """

    policy: Policy
    seconds: float
    rounds: int
    phase_seconds: dict[str, float]
    stop_reason: str
    shortfall: str
    primary: bool = True
    signal_number: int = 0

    def checked(self, require_full: bool) -> Policy:
        """The policy, with a warning if its coverage is partial (or an error) or its bound is empty."""
        if self.shortfall and require_full:
            raise NotCertifiedError(f"require_full is set. {self.shortfall}")
        if self.shortfall:
            warnings.warn(self.shortfall, NcpWarning, stacklevel=3)
        # A target is proved to be reached, whatever the states that it leaves free do to the norm.
        if self.policy.data.target is None and (offset := self.policy.certificate.offset) >= self.policy.data.radius:
            cause = "epsilon" if self.policy.data.regulator is None else "disturbance, measurement error"
            cause += ", range of parameters" * (self.policy.data.parameters is not None)
            warnings.warn(
                f"The offset, {offset:.3g}, exceeds every norm in the region, so the bound shows no convergence. "
                f"Choose a smaller {cause} or dt.",
                NcpWarning,
                stacklevel=3,
            )
        return self.policy
