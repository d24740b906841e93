"""Running an algorithm under a Lightning Trainer."""

from __future__ import annotations

import contextlib
import pickle
import signal
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ncp_torch import quiet, stopping
from ncp_torch.errors import InputError, InputTypeError, NcpError, NotCertifiedError
from ncp_torch.policy.plain_words import region_name
from ncp_torch.run_folder import CHECKPOINT_NAME, EVENTS_NAME, RunFolder
from ncp_torch.settings import Settings
from ncp_torch.synthesis.algorithm import Algorithm
from ncp_torch.synthesis.run import Run

# Lightning imports Matplotlib, which remarks on its font cache and its config folder.
with quiet.loggers("matplotlib"):
    from lightning.pytorch import Callback, Trainer
    from lightning.pytorch.loggers import TensorBoardLogger
    from lightning.pytorch.plugins.io import CheckpointIO
    from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher
    from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

    from ncp_torch.synthesis.lightning import cluster
    from ncp_torch.synthesis.lightning.checkpoints import AtomicCheckpoints, checked_checkpoint
    from ncp_torch.synthesis.lightning.module import SynthesisModule
    from ncp_torch.synthesis.lightning.monitors import Checkpointer, ProgressBar, TensorBoardMonitor

# Lightning's notices are about training networks.
_LIGHTNING_LOGGERS = ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero")
_USUAL = "Some shortfall is usual with constraints: no start on their edge, or too fast towards it, can be certified."


def train(build: Callable[[], Algorithm], began: float) -> Run:
    """Run rounds until the algorithm is over or stopped. The arguments are those of `SynthesisModule`."""
    with quiet.arithmetic():
        module = SynthesisModule(build, began)
        algorithm, settings = module.algorithm, module.algorithm.settings
        resume = None if settings.resume is None else checked_checkpoint(settings.resume, algorithm)
        folder = None if settings.output is None else RunFolder.at(settings.output)
        with _trainer(settings, folder) as trainer, stopping.deferred(lambda: _pass_on(trainer)) as watch:
            module.watch = watch
            if folder is not None:
                folder.primary = trainer.is_global_zero
                folder.begin(resume)
            _fit(trainer, module, resume)
            return _finished(trainer, module, folder)


def _fit(trainer: Trainer, module: SynthesisModule, resume: Path | None) -> None:
    # A rank that a signal ended while it was still importing would take all the others with it.
    starts_ranks = trainer.world_size > 1 and not _spawns(trainer)
    try:
        if starts_ranks:
            stopping.block(True)
        with cluster.no_stray_checkpoint(trainer):
            trainer.fit(module, ckpt_path=resume)
    except SIGTERMException:
        # The signal came just before `_Start`, and the watch has it too.
        pass
    except SystemExit as error:
        # Lightning turns Ctrl-C into the exit status 1.
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
    except Exception as error:
        if isinstance(error, pickle.PicklingError | AttributeError) and "pickle" in str(error).lower():
            raise InputError(
                f"A spawning strategy has to pickle the system, which failed: {error}. Define the dynamics at the top "
                "of an importable module, or use strategy='ddp'."
            ) from error
        # Spawned processes that are still starting die of the signal.
        if isinstance(error, NcpError) or not (module.signal_number and _spawns(trainer)):
            raise
    finally:
        if starts_ranks:
            stopping.block(False)


def _finished(trainer: Trainer, module: SynthesisModule, folder: RunFolder | None) -> Run:
    algorithm, policy = module.algorithm, None
    try:
        policy = module.policy()
    except NotCertifiedError as error:
        if not module.signal_number:
            raise
        name = signal.Signals(module.signal_number).name
        raise stopping.StoppedError(
            f"The run stopped before it had a policy: it received {name}. {_how_to_resume(folder)}"
        ) from error
    finally:
        seconds = module.seconds
        TensorBoardMonitor.log_result(trainer, algorithm, policy, seconds)
        if algorithm.settings.progress and trainer.is_global_zero:
            ProgressBar.show_result(policy)
    missing = ""
    if (coverage := policy.certificate.coverage) < 1:
        if module.signal_number and module.stop_reason:
            reasons = f"The run stopped early: {module.stop_reason}. {_how_to_resume(folder)}"
        else:
            reasons = algorithm.shortfall(module.stop_reason)
        share = f"{min(100 * coverage, 99.9999):.6g}% of the {region_name(policy.data)} is certified."
        if policy.data.constraints:
            missing = f"{share} {reasons}" if module.stop_reason else f"{share} {_USUAL} {reasons}"
        else:
            missing = f"Only {share} {reasons}"
    rounds, phases, primary = algorithm.round, dict(algorithm.phase_seconds), trainer.is_global_zero
    return Run(policy, seconds, rounds, phases, module.stop_reason, missing, primary, module.signal_number)


def _how_to_resume(folder: RunFolder | None) -> str:
    if folder is None:
        return "Give a run an `output` folder to be able to resume it."
    if not folder.resumable:
        return "There is no checkpoint to resume from yet, so start it again."
    return f"It continues with resume={str(folder.path)!r}."


@contextlib.contextmanager
def _trainer(settings: Settings, folder: RunFolder | None) -> Iterator[Trainer]:
    callbacks: list[Callback] = [_Start(), *([ProgressBar()] if settings.progress else [])]
    logger: TensorBoardLogger | bool = False
    if folder is not None:
        logger = TensorBoardLogger(folder.path, name=EVENTS_NAME, version="", default_hp_metric=False)
        callbacks += [TensorBoardMonitor(), Checkpointer(folder.path / CHECKPOINT_NAME, settings.checkpoint_seconds)]
    arguments: dict[str, Any] = {"accelerator": "cpu", "devices": 1, "max_epochs": -1, "logger": logger}
    arguments |= {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    arguments |= settings.trainer
    arguments["callbacks"] = [*callbacks, *_listed(arguments, "callbacks")]
    arguments["plugins"] = _listed(arguments, "plugins")
    if not any(isinstance(plugin, CheckpointIO) for plugin in arguments["plugins"]):
        arguments["plugins"].append(AtomicCheckpoints())
    with quiet.loggers(*_LIGHTNING_LOGGERS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        with cluster.placement(arguments) as plugins:
            arguments["plugins"] += plugins
            try:
                trainer = Trainer(**arguments)
                cluster.check_tasks(trainer)
            except (MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
                raise InputError(
                    f"Lightning refused trainer={settings.trainer}: {error} Correct those settings."
                ) from error
            yield trainer


def _listed(arguments: dict[str, Any], key: str) -> list[Any]:
    """As Lightning takes them: none, one or several."""
    value = arguments.get(key)
    entries = [] if value is None else list(value) if isinstance(value, Iterable) else [value]
    if any(isinstance(entry, str | dict | type | int | float) for entry in entries):
        raise InputTypeError(f"trainer's {key} must be Lightning objects, got {value!r}. Pass one, or a list of them.")
    return entries


def _spawns(trainer: Trainer) -> bool:
    return isinstance(trainer.strategy.launcher, _MultiProcessingLauncher)


def _pass_on(trainer: Trainer) -> None:
    """A process that has spawned the ranks runs no rounds itself, so it has to tell them of a signal."""
    if _spawns(trainer) and trainer.strategy.launcher is not None:
        trainer.strategy.launcher.kill(signal.SIGTERM)


class _Start(Callback):
    """Prepares each process. Lightning's own SIGTERM handler would abandon the round and exit."""

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        # A spawned process runs outside the blocks of `train`.
        if _spawns(trainer):
            module.watch.instead = lambda: None
            np.seterr(all="ignore")
            warnings.filterwarnings("ignore", module="lightning")

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        module.watch.install()
        if trainer.world_size > 1:
            stopping.block(False)
