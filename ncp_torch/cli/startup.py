"""Starting quickly. Most of a small run is the import of torch, Lightning and Matplotlib."""

from __future__ import annotations

import atexit
import contextlib
import functools
import gc
import inspect
import logging
import operator
import sys
from collections.abc import Callable
from typing import Any

from ncp_torch.cli.postponed import Postponed

_ours_alone = False


def spare_imports() -> None:
    """From now on, the garbage collector leaves alone what exists when a module has just been imported.

    It would walk those million objects again and again as they load, and once more at exit. All else is still
    collected. This is for a process that is ours alone.
    """
    global _ours_alone
    _ours_alone, seen = True, len(sys.modules)

    def freeze_after_imports(phase: str, _details: dict[str, int]) -> None:
        nonlocal seen
        if phase == "start" and len(sys.modules) > seen:
            seen = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(freeze_after_imports)
    atexit.register(gc.freeze)


def postpone_unused_packages() -> None:
    """Lightning, torch's optimisers and torchdiffeq import large packages for features that a run does not use.

    Whoever does use one still gets it. This does nothing unless `spare_imports` has said that the process is ours.
    """
    if not _ours_alone:
        return
    from ncp_torch import quiet

    _postpone_compiler()
    Postponed("scipy.integrate").offer_shortcut("solve_ivp")
    metrics = Postponed("torchmetrics")
    metrics.offer(_logger=logging.getLogger("torchmetrics"))
    # It imports Matplotlib, which remarks on its font cache and its config folder.
    with quiet.loggers("matplotlib"):
        metrics.offer_from(__version__=".__about__", Metric=".utilities.checks", MetricCollection=".collections")


def _postpone_compiler() -> None:
    """While the compiler is not loaded nothing is compiled, so there is no need to keep anything from it."""
    compiler = Postponed("torch._dynamo")

    def disable(function: Callable[..., Any] | None = None, *options: Any, **more: Any) -> Any:
        if not inspect.isfunction(function):
            return NotImplemented
        disabled = functools.cache(lambda: compiler.load().disable(function, *options, **more))

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            return (function if compiler.waiting else disabled())(*arguments, **keywords)

        return call

    def set_stance(stance: str = "default", **_: Any) -> Any:
        return contextlib.nullcontext() if stance == "force_eager" else NotImplemented

    compiler.offer_shortcut("disable", disable)
    compiler.offer_shortcut("set_stance", set_stance)
    compiler.offer_shortcut("graph_break", lambda *_, **__: None)
    # Lightning asks whether our module is one of these, that is, compiled. It never is.
    compiler.offer(OptimizedModule=type("OptimizedModule", (), {}))
    # Autograd compares shapes with these, which import SymPy. Without the compiler, a shape is plain numbers.
    shapes = Postponed("torch.fx.experimental.symbolic_shapes")
    shapes.offer_shortcut("sym_eq", operator.eq)
    shapes.offer_shortcut("expect_true", lambda claim, *_, **__: claim)
