"""Callbacks that watch a run: the progress bar, checkpoints and TensorBoard."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm import tqdm

from ncp_torch.policy.policy import Policy
from ncp_torch.synthesis.campaign import Campaign
from ncp_torch.synthesis.cell_map import cell_map

# A round's results reach the frontier in the module's on_train_epoch_end, which Lightning calls after the callbacks'.
# So callbacks look at the start of the next epoch, and at the end of training.


class _EachRound(Callback):
    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self.look(trainer, module, last=False)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.look(trainer, module, last=True)

    def look(self, trainer: Trainer, module: Any, last: bool) -> None:
        raise NotImplementedError


class ProgressBar(_EachRound):
    """Shows the certified share of the region's volume."""

    bar: tqdm | None = None

    def look(self, trainer: Trainer, module: Any, last: bool) -> None:
        if not trainer.is_global_zero:
            return
        if self.bar is None:
            self.bar = tqdm(total=100, bar_format="certified volume {n:6.2f}% |{bar}| {elapsed}{postfix}")
        frontier = module.campaign.frontier
        self.bar.n = 100 * module.campaign.certified_share()
        self.bar.set_postfix(round=frontier.round, cells=len(frontier.proved), open=len(frontier.open))
        if last:
            self.bar.close()


class Checkpointer(_EachRound):
    """Saves the frontier at the start, every so often, and at the end."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds, self.saved_at = path, seconds, -np.inf

    def look(self, trainer: Trainer, module: Any, last: bool) -> None:
        if trainer.strategy.broadcast(last or time.perf_counter() - self.saved_at >= self.seconds):
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved_at = time.perf_counter()


class TensorBoardMonitor(_EachRound):
    def look(self, trainer: Trainer, module: Any, last: bool) -> None:
        if not trainer.is_global_zero or not isinstance(trainer.logger, TensorBoardLogger):
            return
        campaign, writer = module.campaign, trainer.logger.experiment
        frontier, step = campaign.frontier, campaign.frontier.round
        scalars = {"volume/certified": campaign.certified_share()}
        scalars |= {
            "cells/certified": len(frontier.proved),
            "cells/open": len(frontier.open),
            "cells/lost": len(frontier.lost),
        }
        scalars |= {f"seconds/{phase}": seconds for phase, seconds in campaign.phase_seconds.items()}
        trainer.logger.log_metrics(scalars, step)
        slacks = np.concatenate([np.zeros(0), *(outcome.slacks for outcome in module.outcomes)])
        for name, values in (("slack", np.maximum(slacks[np.isfinite(slacks)], -2)), ("rate", frontier.proved.rates)):
            if len(values):
                writer.add_histogram(name, values, step, bins=40)
        writer.add_image("cell_map", cell_map(campaign.frame, frontier), step, dataformats="HWC")

    def log_result(self, trainer: Trainer, campaign: Campaign, policy: Policy, seconds: float) -> None:
        """Hyperparameters against final metrics, for the HParams tab."""
        if not isinstance(trainer.logger, TensorBoardLogger):
            return
        frame, claim, settings = campaign.frame, policy.certificate, campaign.settings
        names = ("method", "search", "split", "certificate", "hops", "samples", "iterations", "seed")
        hyperparameters = {name: getattr(settings, name) for name in names} | {
            "system": frame.name,
            "rate": campaign.terms.rate,
            "dt": frame.dt,
            "horizon": frame.dt * policy.signals.shape[1],
            "epsilon": float(frame.epsilon.max()),
            "norm": str(frame.norm.to_json()["order"]),
            "gains": policy.gains is not None,
        }
        metrics = {name: getattr(claim, name) for name in ("coverage", "rate", "gain", "offset")}
        metrics |= {"cells": len(policy), "seconds": seconds}
        trainer.logger.log_hyperparams(hyperparameters, {f"final/{name}": value for name, value in metrics.items()})
        trainer.logger.finalize("success")
