"""Callbacks that watch a run: the progress bar, checkpoints and TensorBoard."""

from __future__ import annotations

import math
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm import tqdm

from ncp_torch.policy.laws import FEEDBACK
from ncp_torch.policy.plain_words import reported_settling
from ncp_torch.policy.policy import Policy
from ncp_torch.synthesis.algorithm import Algorithm
from ncp_torch.synthesis.lightning.cell_map import CellMap

# Without a terminal, progress is a line this often.
_LINE_SECONDS = 60

# A round's results reach the algorithm in the module's on_train_epoch_end, which Lightning calls after the callbacks'.
# So callbacks look at the start of the next epoch, and at the end of training.


class _EachRound(Callback):
    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self.look(trainer, module, last=False)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.look(trainer, module, last=True)

    def look(self, trainer: Trainer, module: Any, last: bool) -> None:
        raise NotImplementedError


class ProgressBar(_EachRound):
    """Shows the share of the region that has a signal. What is certified is known only at the end."""

    bar: tqdm | None = None
    line_at = -math.inf

    def look(self, trainer: Trainer, module: Any, last: bool) -> None:
        if not trainer.is_global_zero or sys.stderr is None:
            return
        progress, now = module.algorithm.progress(), time.perf_counter()
        # The last cells, next to the core, have almost no volume.
        percent = min(_percent(progress.share), 99.99)
        counts = f"round={module.algorithm.round}, cells={len(progress.proved)}, open={len(progress.open)}"
        if sys.stderr.isatty():
            if self.bar is None:
                layout = "signals found {n:6.2f}% |{bar}| {elapsed}{postfix}"
                self.bar = tqdm(total=100, bar_format=layout, leave=False)
            self.bar.n = percent
            self.bar.set_postfix_str(counts)
        elif not last and now - self.line_at >= _LINE_SECONDS:
            self.line_at = now
            print(f"signals found {percent:6.2f}% after {now - module.began:.0f} s, {counts}", file=sys.stderr)
        if last:
            self._close()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self._close()

    def _close(self) -> None:
        if self.bar is not None:
            self.bar.close()

    @staticmethod
    def show_result(policy: Policy | None) -> None:
        print(f"certified volume {_percent(_coverage(policy)):6.2f}%", file=sys.stderr)


def _percent(share: float) -> float:
    return math.floor(10_000 * share) / 100


def _coverage(policy: Policy | None) -> float:
    return 0.0 if policy is None else policy.certificate.coverage


class Checkpointer(_EachRound):
    """Saves a checkpoint at the start, every so often, and at the end."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds, self.saved_at = path, seconds, -np.inf

    def look(self, trainer: Trainer, module: Any, last: bool) -> None:
        if trainer.strategy.broadcast(last or time.perf_counter() - self.saved_at >= self.seconds):
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved_at = time.perf_counter()


class TensorBoardMonitor(_EachRound):
    map: CellMap | None = None

    def look(self, trainer: Trainer, module: Any, last: bool) -> None:
        if not trainer.is_global_zero or not isinstance(trainer.logger, TensorBoardLogger):
            return
        algorithm, writer = module.algorithm, trainer.logger.experiment
        progress, step = algorithm.progress(), algorithm.round
        scalars = {"volume/with_signal": progress.share}
        if not len(progress.proved):
            scalars |= {"volume/certified": 0, "cells/certified": 0}
        scalars |= {
            "cells/with_signal": len(progress.proved),
            "cells/open": len(progress.open),
            "cells/lost": len(progress.lost),
        }
        scalars |= {f"seconds/{phase}": seconds for phase, seconds in algorithm.phase_seconds.items()}
        trainer.logger.log_metrics(scalars, step)
        slacks = progress.slacks
        pace = ("duration", 1 / progress.rates) if algorithm.problem.law == FEEDBACK else ("rate", progress.rates)
        for name, values in (("slack", np.maximum(slacks[np.isfinite(slacks)], -2)), pace):
            if len(values := values[np.isfinite(values)]):
                # Values that differ by rounding alone leave no room for bins. As float32 they are equal, or far apart.
                writer.add_histogram(name, values.astype(np.float32), step, bins=40)
        self.map = self.map or CellMap(algorithm.problem.spec)
        writer.add_image("cell_map", self.map.image(progress), step, dataformats="HWC")

    @staticmethod
    def log_result(trainer: Trainer, algorithm: Algorithm, policy: Policy | None, seconds: float) -> None:
        """What is certified, and hyperparameters against final metrics, for the HParams tab."""
        if not isinstance(trainer.logger, TensorBoardLogger):
            return
        certified = {"volume/certified": _coverage(policy), "cells/certified": 0 if policy is None else len(policy)}
        trainer.logger.log_metrics(certified, algorithm.round)
        if policy is None:
            trainer.logger.finalize("failed")
            return
        problem, claim, settings = algorithm.problem, policy.certificate, algorithm.settings
        data, feedback = problem.data, problem.law == FEEDBACK
        names = ("method", "search", "split", "certificate", "hops", "samples", "iterations", "seed")
        hyperparameters = {name: getattr(settings, name) for name in names} | {
            "system": data.name,
            # With feedback the problem holds only the highest rate that may be chosen.
            "rate": claim.rate if feedback else problem.spec.rate,
            "dt": data.dt,
            "horizon": problem.horizon,
            "epsilon": float(data.epsilon.max()),
            "norm": str(data.norm.to_json()["order"]),
            "gains": problem.gains,
            "feedback": feedback,
        }
        metrics = {name: getattr(claim, name) for name in ("coverage", "rate", "gain", "offset")}
        metrics |= {"cells": len(policy), "seconds": seconds, "settling_time": reported_settling(policy)}
        trainer.logger.log_hyperparams(hyperparameters, {f"final/{name}": value for name, value in metrics.items()})
        trainer.logger.finalize("success")
