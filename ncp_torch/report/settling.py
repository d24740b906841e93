"""The settling times that pictures show."""

from __future__ import annotations

import weakref
from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.certify.funnel.guarantee import landing_graph
from ncp_torch.certify.specification import Specification
from ncp_torch.policy.lookup import Lookup
from ncp_torch.policy.plain_words import quoted_settling
from ncp_torch.policy.policy import Policy

_cell_times: weakref.WeakKeyDictionary[Lookup, Floats] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Goal:
    """The target if there is one, and else the quoted tolerance. `where` says which, in words."""

    tolerance: Floats
    where: str

    @staticmethod
    def of(policy: Policy) -> Goal:
        if (half_widths := policy.data.target_tolerance) is not None:
            return Goal(half_widths, "in the target")
        tolerance = quoted_settling(policy)[0]
        return Goal(np.full(len(policy.data.x_star), tolerance), f"within {tolerance:g}")


def cell_times(policy: Policy) -> Floats:
    """With feedback: each cell's time to the goal."""
    if (lookup := policy._lookup()) not in _cell_times:
        spec, (core, funnels, ranks) = Specification.of(policy.data, policy.certificate), policy.funnels()
        graph = landing_graph(spec, core, policy.table(), funnels, ranks)
        _cell_times[lookup] = graph.settling_times(Goal.of(policy).tolerance)[1]
    return _cell_times[lookup]
