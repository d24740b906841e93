"""Why a subdivision fell short, and what to try."""

from __future__ import annotations

import numpy as np
import torch

from ncp_torch.arrays import show
from ncp_torch.certify.specification import Specification
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.partition import uncovered
from ncp_torch.policy.cells import CellTable
from ncp_torch.problem import Problem
from ncp_torch.search.base import Context
from ncp_torch.search.horizon import scorer_for, trial_states
from ncp_torch.search.integrator import Integrator
from ncp_torch.search.viability import safest
from ncp_torch.search.warm_starts import Neighbours
from ncp_torch.settings import Settings
from ncp_torch.synthesis.advice.budgets import budget_advice, interrupted, was_progressing
from ncp_torch.synthesis.advice.uncertainty import epsilon_advice
from ncp_torch.synthesis.subdivision.frontier import Frontier
from ncp_torch.synthesis.subdivision.split_rule import NEAR_EDGE
from ncp_torch.systems.linear import unreachable_modes
from ncp_torch.systems.obstacles import Obstacle, obstacles

_DIAGNOSED_STATES = 512
_CPU = torch.device("cpu")
# Past this rate times dt, one knot has to shrink the norm a hundredfold.
_STEEPEST_KNOT = 4.6
# From this many states up, signals need gains.
_MANY_STATES = 4


def _at_edge(spec: Specification, cells: CellTable) -> bool:
    """Whether any of the cells is so far out that a state of smaller norm can lie outside the region."""
    data = spec.data
    ball = Boxes.around(data.x_star[None], data.metric(cells.centers).max(initial=0) * data.metric.reach[None])
    return len(cells) > 0 and len(uncovered(ball.clip(data.chart.window), data.region_boxes)) > 0


def shortfall(problem: Problem, settings: Settings, frontier: Frontier, rounds: int, reason: str) -> str:
    """Where the run fell short, why, and what to try."""
    spec, data, system = problem.spec, problem.data, problem.system
    failed = frontier.lost.join(frontier.open)
    sentences = [f"The run stopped early: {reason}."] if reason else []
    if len(failed):
        innermost = failed.table.centers[data.metric(failed.table.centers).argmin()]
        sentences.append(f"{len(failed)} cells have no proof, the innermost at {show(innermost)}.")
    if interrupted(reason):
        return " ".join(sentences + ["Resume from the checkpoint to go on."] * (settings.output is not None))
    if spec.free_space and not len(frontier.open) and (by_constraints := _by_constraints(problem, settings, frontier)):
        return " ".join(sentences + by_constraints)
    remedies = []
    searched = np.flatnonzero(np.isfinite(failed.best_rate))
    if len(slow := searched[failed.best_rate[searched] < spec.rate]):
        worst = slow[failed.best_rate[slow].argmin()]
        sentences.append(
            f"The best rate found at {show(failed.table.centers[worst])} is {failed.best_rate[worst]:.3g}, "
            f"against the {spec.rate:.3g} asked for."
        )
        lower = "a lower rate, " if failed.best_rate[worst] > 0 else ""
        remedies.append(f"Try {lower}a longer horizon, wider input bounds or a smaller region.")
    elif spec.rate * data.dt > _STEEPEST_KNOT:
        remedies.append(f"Try a lower rate: {spec.rate:.3g} asks for a near jump to x* within dt={data.dt:g}.")
    sentences += filter(None, [system.trouble])
    causes = model_obstacles(problem)
    sentences += [cause.message for cause in causes]
    if any(cause.decisive for cause in causes):
        return " ".join(sentences)
    fast = searched[failed.best_rate[searched] >= spec.rate]
    if data.level is None and not settings.grow and not reason and _at_edge(spec, failed.table[fast]):
        sentences.append("Some signals shrink the norm but land off the table: grow=true adds cells where they land.")
    if not system.exhausted:
        sentences += filter(None, [epsilon_advice(problem)])
    gains = _gains_advice(problem, settings)
    remedies = [*filter(None, [gains]), *([] if causes else remedies)]
    if budget := budget_advice(reason):
        holes, doubted = failed.table.boxes, bool(causes or (gains and not problem.gains))
        # Volume proved further out counts for nothing while a known cause keeps the core from closing.
        blocked = doubted and holes.meets(data.core.grow(0.01 * data.epsilon)).any()
        volumes = frontier.history, frontier.new_volume, float(holes.volumes.sum())
        if not blocked and was_progressing(*volumes, rounds, doubted):
            remedies.insert(0, f"{budget}{', and resume from the checkpoint' * (settings.output is not None)}.")
        elif not doubted:
            sentences.append("Its later rounds proved little, so a larger budget is unlikely to help.")
    if not remedies and not causes:
        remedies.append("Try a longer horizon, a smaller dt or a larger epsilon.")
    return " ".join(sentences + remedies)


def _by_constraints(problem: Problem, settings: Settings, frontier: Frontier) -> list[str]:
    """For a run with no cell left open, sentences that blame the constraints. Empty if they are not the main cause."""
    spec, data, lost = problem.spec, problem.data, frontier.lost.table
    if not len(lost):
        return ["All that is left is the margin that cells keep from the constraints, which no budget removes."]
    volumes = lost.boxes.volumes.cumsum()
    shares = (np.arange(_DIAGNOSED_STATES) + 0.5) / _DIAGNOSED_STATES
    cells = lost[np.searchsorted(volumes, shares * volumes[-1]).clip(max=len(lost) - 1)]
    scorer = scorer_for(Integrator(problem.system, problem.system.graph()), data, spec.free_space)
    context = Context(scorer, Neighbours(frontier.proved.table, data), np.random.default_rng(0), _CPU, settings.samples)
    if np.mean(safest(cells, context)[1] < NEAR_EDGE) < 0.5:
        return []
    return [
        "The constraints are the cause: from most of these cells no signal was found that keeps them with room to "
        "spare, and from some starts no controller can. If more should be within reach, try wider input bounds, a "
        "smaller dt or a longer horizon."
    ]


def model_obstacles(problem: Problem) -> list[Obstacle]:
    """What in the system itself stands in the way of the run's specification."""
    spec, data = problem.spec, problem.data
    states = trial_states(data, _DIAGNOSED_STATES)
    inside = Boxes(states[:, None], states[:, None]).within(data.region_boxes).any(-1)
    return obstacles(problem.system, states[inside], data.epsilon, spec.rate)


def _gains_advice(problem: Problem, settings: Settings) -> str:
    """For many states, the settings that suit them. Empty if they are in use, or cannot be."""
    data = problem.data
    in_use = problem.gains and data.level is not None and not data.metric.diagonal
    if data.metric.dim < _MANY_STATES or settings.certificate != "enclosure" or in_use:
        return ""
    modes = unreachable_modes(problem.system, data.metric.reach)
    if any(value.real > -1e-6 for value, _ in modes):
        # Such a system has no LQR norm.
        return "" if problem.gains else "From four states up, use gains=True."
    return (
        'From four states up, use gains=True on a ball of norm="lqr", with ncp.Ball(level) as the region. If the state '
        "can be read at every knot, feedback=True does far better, on any region."
    )
