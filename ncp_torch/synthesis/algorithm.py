"""Synthesis as a sequence of rounds. This is all that a driver, such as the LightningModule, knows of an algorithm."""

from __future__ import annotations

import contextlib
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import nn

from ncp_torch.arrays import Floats, Ints
from ncp_torch.certify.trace_check import check_trace_on_paths
from ncp_torch.certify.verify import reaches_target
from ncp_torch.errors import InputError, NotCertifiedError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.policy import Policy
from ncp_torch.policy.problem_data import LATER_KEYS
from ncp_torch.problem import Problem
from ncp_torch.settings import Settings
from ncp_torch.systems.fingerprint import fingerprint_mismatch

OutcomeT = TypeVar("OutcomeT")


@dataclass(frozen=True)
class Worker:
    """What the driver lends to one process for its share of one round.

    Attributes:
        rng: The only source of random numbers.
        device: Where to optimise.
        expired: Whether the run has to stop, so that long loops can return what they have.
        parameters: One for each of `Algorithm.parameter_names`. A search puts its batch in their `data`, and leaves
            them and the optimiser as it found them: see `search.objective.lent`.
        optimizer: What `Algorithm.optimizer` made of them.
    """

    rng: np.random.Generator
    device: torch.device
    expired: Callable[[], bool]
    parameters: Mapping[str, nn.Parameter]
    optimizer: torch.optim.Optimizer


@dataclass(frozen=True)
class Progress:
    """A run between two rounds, for the progress bar and TensorBoard.

    Attributes:
        share: The share of the region's volume that has a proved signal. What is certified is known only at the end.
        proved: The cells with such a signal.
        open: The cells that are still to be searched.
        lost: The cells that were given up.
        rates: One for each proved cell. With feedback no cell has a rate, and this is 1 over its signal's duration.
        slacks: The verification slack of each cell of the last round.
    """

    share: float
    proved: Boxes
    open: Boxes
    lost: Boxes
    rates: Floats
    slacks: Floats


class Algorithm(ABC, Generic[OutcomeT]):
    """A round is `plan_round`, then `search` on each process's share of the rows, then `absorb` of all the outcomes.

    Every process holds its own copy, so all but `search` must give the same result in each.
    """

    #: Names the algorithm in its checkpoints.
    task: str
    checkpoint_version: int
    #: The tensors that `search` trains. The driver owns them.
    parameter_names: tuple[str, ...]

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        #: The rounds that have ended and the time that they took, over all parts of a resumed run. The driver counts.
        self.round, self.seconds = 0, 0.0
        self.phase_seconds: defaultdict[str, float] = defaultdict(float)

    @abstractmethod
    def optimizer(self, parameters: Mapping[str, nn.Parameter]) -> torch.optim.Optimizer:
        """The optimiser that `search` is to be given."""

    @abstractmethod
    def plan_round(self, most: int) -> Ints:
        """Prepare a round, and name up to about `most` pieces of work for it. No rows mean that the run is over."""

    @abstractmethod
    def search(self, rows: Ints, worker: Worker) -> OutcomeT:
        """Work on some of the round's rows, at least one. The outcome must pickle, and nothing else is kept."""

    @abstractmethod
    def absorb(self, rows: Ints, outcomes: list[OutcomeT]) -> None:
        """End the round that took `rows`. Of n processes, number k had `rows[k::n]`, and an outcome if that is any."""

    @abstractmethod
    def finish(self, reason: str) -> Policy:
        """The policy of what is certified, or `NotCertifiedError`. `reason` is why the run stopped early, if it did."""

    @abstractmethod
    def shortfall(self, reason: str) -> str:
        """Where the run fell short, why, and what to try."""

    @abstractmethod
    def cell_count(self) -> int:
        """What `max_cells` bounds."""

    @abstractmethod
    def progress(self) -> Progress:
        """Where the run stands."""

    @abstractmethod
    def frontier_state(self) -> dict[str, Any]:
        """All that changes from round to round. Tensors and plain data only, so that it loads under `weights_only`."""

    @abstractmethod
    def restore_frontier(self, saved: dict[str, Any]) -> None:
        """Take up a `frontier_state`. Its proofs are not to be trusted."""

    def policy(self, reason: str) -> Policy:
        """`finish`, for dynamics that agree with their trace along the policy's paths."""
        policy = self.finish(reason)
        check_trace_on_paths(self.problem.system, policy, self.problem.spec.constraint)
        if (target := policy.data.target) is not None and not reaches_target(policy):
            also = "" if policy.data.parameters is None else " Narrower ranges of parameters help too."
            raise NotCertifiedError(
                f"The loop is proved to end within {policy.certificate.offset:.3g} of x*, but not to stay in the "
                f"target, {target}. Widen the target, or lower epsilon, dt, the disturbance or the measurement "
                f"error.{also}"
            )
        return policy

    def rng(self, rank: int) -> np.random.Generator:
        # Seeding by round makes a resumed run continue exactly as the first would have.
        return np.random.default_rng([self.settings.seed, self.round, rank])

    def interruption(self, began: float) -> str:
        """Why even a round has to stop, if it does. `began` is the `time.perf_counter()` of the run's start."""
        if time.perf_counter() - began > self.settings.max_seconds:
            return f"its {self.settings.max_seconds:g} s were spent"
        return self.problem.system.exhausted

    def overflow(self) -> str:
        """Why there is no room for another round, if there is none."""
        most = self.settings.max_cells
        return f"it passed its budget of {most} cells" if self.cell_count() > most else ""

    @contextlib.contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.phase_seconds[phase] += time.perf_counter() - began

    def state(self) -> dict[str, Any]:
        """What a checkpoint holds."""
        return {
            "version": self.checkpoint_version,
            "problem": self._identity(),
            "fingerprint": self.problem.data.fingerprint,
            "frontier": self.frontier_state() | {"round": self.round, "seconds": self.seconds},
            "phase_seconds": dict(self.phase_seconds),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.require_same_problem(saved)
        self.restore_frontier(saved["frontier"])
        self.round, self.seconds = saved["frontier"]["round"], saved["frontier"]["seconds"]
        self.phase_seconds.update(saved["phase_seconds"])

    def require_same_problem(self, saved: dict[str, Any]) -> None:
        """Refuse the `state` of another problem."""
        differences = [
            f"{name} was {saved['problem'].get(name)} and is now {value}"
            for name, value in (self._identity() | dict.fromkeys(LATER_KEYS) | self._identity()).items()
            if saved["problem"].get(name) != value
        ]
        differences += filter(None, [fingerprint_mismatch(self.problem.system, saved["fingerprint"])])
        if differences:
            raise InputError(
                f"A checkpoint resumes only its own problem, but {differences[0]}. Restore that, or drop `resume`."
            )

    def _identity(self) -> dict[str, Any]:
        return {"task": self.task} | self.problem.identity() | {"certificate": self.settings.certificate}


def new_parameters(algorithm: Algorithm) -> dict[str, nn.Parameter]:
    """One number each, as between rounds."""
    return {name: nn.Parameter(torch.zeros(1, dtype=torch.float64)) for name in algorithm.parameter_names}
