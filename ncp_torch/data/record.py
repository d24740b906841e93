"""What a run on logs hands back. Imports NumPy only."""

from __future__ import annotations

import csv
import io
import os
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ncp_torch.aliases import also_named
from ncp_torch.arrays import Floats
from ncp_torch.errors import NcpWarning, NotCertifiedError
from ncp_torch.files import write_atomically
from ncp_torch.geometry.boxes import Boxes

if TYPE_CHECKING:
    from ncp_torch.policy.policy import Policy
    from ncp_torch.policy.problem_data import ProblemData


@also_named(frame="data")
@dataclass(frozen=True, eq=False)
class Gaps:
    """Where more data is needed. All are empty if coverage is full.

    Attributes:
        data: The region, the core that was asked for, and the names of the states.
        uncertified: What is left of the region.
        unlogged: Where no sample gives a cell. The rest of `uncertified` has cells, which land in a gap.
        starts: (n, d), the starts most worth recording next, best first.
        worth: (n,), an estimate of the share of the region that waits for each start.
    """

    data: ProblemData
    uncertified: Boxes
    unlogged: Boxes
    starts: Floats
    worth: Floats

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row per start: its states, then its worth.

        Args:
            path: Where to write it.
        """
        # The apostrophe keeps a spreadsheet from running a name as a formula.
        names = ["'" * name.lstrip().startswith(tuple("=+-@")) + name for name in self.data.state_names]
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow([*names, "worth"])
        writer.writerows(
            [*start, f"{worth:.3g}"] for start, worth in zip(self.starts.tolist(), self.worth, strict=True)
        )
        write_atomically(path, text.getvalue())


class GapsError(NotCertifiedError):
    """Logs certify nothing, or less than was required. `gaps` says where to record more."""

    def __init__(self, message: str, gaps: Gaps | None = None) -> None:
        super().__init__(message)
        self.gaps = gaps


@dataclass(frozen=True, eq=False)
class DataRun:
    """A finished run on logs.

    Attributes:
        policy: What was certified; None if nothing was.
        gaps: Where more data is needed.
        shortfall: What is missing and what to try; empty if all that was asked for is certified.
        samples: Rows read.
        trajectories: Trajectories read.
        seconds: Reading with certification.
        phase_seconds: The time spent in each phase.
        notes: What the reader passed over or assumed, such as title lines and jitter.
    """

    policy: Policy | None
    gaps: Gaps
    shortfall: str
    samples: int
    trajectories: int
    seconds: float
    phase_seconds: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def checked(self, require_full: bool) -> Policy:
        """The policy, with a warning or an error if it is less than what was asked for."""
        if self.policy is None:
            raise GapsError(self.shortfall, self.gaps)
        if self.shortfall and require_full:
            raise GapsError(f"require_full is set. {self.shortfall}", self.gaps)
        if self.shortfall:
            warnings.warn(self.shortfall, NcpWarning, stacklevel=4)
        return self.policy
