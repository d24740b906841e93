"""Where a run with feedback fell short, why, and what to try."""

from __future__ import annotations

import numpy as np

from ncp_torch.arrays import show
from ncp_torch.problem import Problem
from ncp_torch.search.funnel.model import Tuning
from ncp_torch.settings import Settings
from ncp_torch.synthesis.advice.budgets import budget_advice, interrupted, was_progressing
from ncp_torch.synthesis.funnel.frontier import Frontier, Trouble
from ncp_torch.synthesis.subdivision.shortfall import model_obstacles


def shortfall(problem: Problem, settings: Settings, tuning: Tuning, frontier: Frontier, reason: str) -> str:
    data, failed = problem.data, frontier.lost.join(frontier.open)
    sentences = [f"The run stopped early: {reason}."] if reason else []
    resume = ", and resume from the checkpoint" * (settings.output is not None)
    constrained = bool(data.constraints)
    causes = {
        Trouble.NO_PATH: (
            f"no trajectory was found that reaches the core within {tuning.knots * data.dt:.3g} and the input bounds"
            + ", and keeps the constraints" * constrained,
            "Leave such states out of the region, widen the input bounds, or try a longer horizon and more restarts.",
        ),
        Trouble.TOO_WIDE: (
            "a trajectory reaches the core, but no signal yet brings the whole cell with it",
            "" if reason else "Try a smaller dt, more iterations, wider input bounds or less uncertainty.",
        ),
        Trouble.TOO_LONG: (
            f"the signals need longer than the horizon, {problem.horizon:.3g}, to land in certified cells",
            "Raise the horizon or leave it out" + (", or raise hops." if settings.hops < Settings.hops else "."),
        ),
        Trouble.TOO_LOOSE: ("a tighter funnel was being looked for", ""),
        Trouble.AT_EDGE: (
            "further splitting would have traced the edge of the starts that can keep the constraints",
            "",
        ),
        Trouble.NONE: ("the search had not ended", ""),
    }
    remedies = []
    for trouble, (cause, remedy) in causes.items():
        if len(cells := failed[failed.trouble == trouble]):
            innermost = cells.boxes.centers[data.metric(cells.boxes.centers).argmin()]
            which = "1 cell," if len(cells) == 1 else f"{len(cells)} cells, the innermost"
            sentences.append(f"In {which} at {show(innermost)}, {cause}.")
            remedies.append(remedy)
    if interrupted(reason):
        return " ".join(sentences + ["Resume from the checkpoint to go on."] * bool(resume))
    obstacles = model_obstacles(problem)
    sentences += [obstacle.message for obstacle in obstacles]
    if (budget := budget_advice(reason)) and not any(obstacle.decisive for obstacle in obstacles):
        proved, missing = float(frontier.proved.table.boxes.volumes.sum()), float(failed.boxes.volumes.sum())
        # Until its cells are small enough, a healthy run proves nothing, but finds paths.
        splitting = not proved and np.mean(failed.trouble == Trouble.NO_PATH) < 0.5
        if splitting or was_progressing(frontier.history, proved, missing, len(frontier.history), bool(obstacles)):
            remedies.insert(0, f"{budget}{resume}.")
        else:
            remedies.append("Its later rounds proved little, so try a smaller region before a larger budget.")
    return " ".join(filter(None, sentences + remedies))
