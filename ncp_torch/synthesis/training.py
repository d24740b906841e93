"""Running a campaign under a Lightning Trainer."""

from __future__ import annotations

import contextlib
import logging
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ncp_torch.errors import InputError, NcpWarning, NotCertifiedError
from ncp_torch.policy.policy import Policy
from ncp_torch.synthesis.campaign import Campaign
from ncp_torch.synthesis.checkpoints import CHECKPOINT_NAME, AtomicCheckpoints, checked_checkpoint
from ncp_torch.synthesis.finishing import shortfall
from ncp_torch.synthesis.module import SynthesisModule
from ncp_torch.synthesis.monitors import Checkpointer, ProgressBar, TensorBoardMonitor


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
    """

    policy: Policy
    seconds: float
    rounds: int
    phase_seconds: dict[str, float]
    stop_reason: str
    shortfall: str
    primary: bool = True

    def checked(self, require_full: bool) -> Policy:
        """The policy, with a warning if its coverage is partial (or an error) or its bound is empty."""
        if self.shortfall and require_full:
            raise NotCertifiedError(f"require_full is set. {self.shortfall}")
        if self.shortfall:
            warnings.warn(self.shortfall, NcpWarning, stacklevel=3)
        if (offset := self.policy.certificate.offset) >= self.policy.frame.radius:
            warnings.warn(
                f"The offset, {offset:.3g}, exceeds every norm in the region, so the bound shows no convergence. "
                "Choose a smaller epsilon or dt.",
                NcpWarning,
                stacklevel=3,
            )
        return self.policy


def train(build: Callable[[], Campaign], began: float) -> Run:
    """Run rounds until the campaign is over or stopped. The arguments are those of `SynthesisModule`."""
    module = SynthesisModule(build, began)
    campaign, settings = module.campaign, module.campaign.settings
    resume = None if settings.resume is None else checked_checkpoint(settings.resume)
    monitor = TensorBoardMonitor()
    with _quiet_lightning(), _stop_on_signals(module):
        trainer = _trainer(campaign, monitor)
        try:
            trainer.fit(module, ckpt_path=resume)
        except (pickle.PicklingError, AttributeError) as error:
            if "pickle" not in str(error).lower():
                raise
            raise InputError(
                f"A spawning strategy has to pickle the system, which failed: {error}. Define the dynamics at the top "
                "of an importable module, or use strategy='ddp'."
            ) from error
        policy = module.policy()
    seconds = module.earlier_seconds + time.perf_counter() - began
    monitor.log_result(trainer, campaign, policy, seconds)
    missing = ""
    if (coverage := policy.certificate.coverage) < 1:
        reasons = shortfall(campaign.tools, campaign.frontier, module.stop_reason)
        missing = f"Only {min(100 * coverage, 99.9999):.6g}% of the region is certified. {reasons}"
    phases = dict(campaign.phase_seconds)
    return Run(policy, seconds, campaign.frontier.round, phases, module.stop_reason, missing, trainer.is_global_zero)


def _trainer(campaign: Campaign, monitor: TensorBoardMonitor) -> Trainer:
    settings = campaign.settings
    callbacks: list[Callback] = [_StopOnSignals(), *([ProgressBar()] if settings.progress else [])]
    logger: TensorBoardLogger | bool = False
    if settings.output is not None:
        logger = TensorBoardLogger(settings.output, name="tensorboard", version="", default_hp_metric=False)
        callbacks += [monitor, Checkpointer(Path(settings.output) / CHECKPOINT_NAME, settings.checkpoint_seconds)]
    arguments: dict[str, Any] = {"accelerator": "cpu", "devices": 1, "max_epochs": -1, "logger": logger}
    arguments |= {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    arguments |= settings.trainer
    arguments["callbacks"] = [*callbacks, *arguments.get("callbacks", [])]
    arguments["plugins"] = [AtomicCheckpoints(), *arguments.get("plugins", [])]
    try:
        return Trainer(**arguments)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refused trainer={settings.trainer}: {error} Correct those settings.") from error


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning's notices are about training networks."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    loggers.append(logging.getLogger("lightning.pytorch.utilities.rank_zero"))
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _catch_signals(module: SynthesisModule) -> dict[signal.Signals, Any]:
    """Ctrl-C and SIGTERM end the run and keep its work; a second Ctrl-C does not wait. Returns the old handlers."""

    def stop(number: int, _frame: object) -> None:
        if number == signal.SIGINT and module.signal_name:
            raise KeyboardInterrupt
        module.signal_name = signal.Signals(number).name

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    return {number: signal.signal(number, stop) for number in numbers}


class _StopOnSignals(Callback):
    """Displaces Lightning's own SIGTERM handler, which would abandon the round and exit."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        _catch_signals(module)


@contextlib.contextmanager
def _stop_on_signals(module: SynthesisModule) -> Iterator[None]:
    previous = _catch_signals(module)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
