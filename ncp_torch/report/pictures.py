"""The pictures of a run."""

from __future__ import annotations

import warnings
from pathlib import Path

from ncp_torch.errors import NcpError, NcpWarning
from ncp_torch.policy.policy import Policy
from ncp_torch.report import cells, funnels, loops, style
from ncp_torch.report.rollouts import Plant
from ncp_torch.systems.system import System
from ncp_torch.systems.traced import ConstraintFunction


def draw_run(
    policy: Policy, system: System | None, constraint: ConstraintFunction | None, count: int, folder: Path
) -> None:
    """With `count` closed loops. Without a system, only the cells are drawn."""
    style.save(cells.cells_figure(policy, constraint), folder / "cells.png")
    # Pictures are no reason to spend a simulator's budget.
    if system is None or system.rationed:
        for name in (*loops.FIGURES, funnels.FIGURE):
            (folder / name).unlink(missing_ok=True)
        return
    try:
        trajectories = loops.until_settled(policy, Plant(system, policy.dt), loops.spread_starts(policy, count))
    except NcpError as error:
        warnings.warn(f"The closed loops were not drawn. {error}", NcpWarning, stacklevel=1)
        return
    loops.save_figures(policy, trajectories, folder, constraint)
    if policy.law.reads_every_knot:
        style.save(funnels.funnels_figure(policy, system, constraint), folder / funnels.FIGURE)
