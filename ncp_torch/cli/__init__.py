"""The `ncp-torch` command: Hydra config in, one library call, messages out."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ncp_torch import stopping
from ncp_torch.cli.startup import spare_imports

if TYPE_CHECKING:
    from ncp_torch.cli.experiment import Experiment, load_experiment, load_system

__all__ = ["Experiment", "load_experiment", "load_system", "main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `ncp-torch` and return its exit status.

    Args:
        arguments: The words after `ncp-torch`. The default is those that the program was started with.
    """
    if arguments is None:
        spare_imports()
    # The imports come after this, so that a signal in the first moments ends the command like any other.
    with stopping.watched() as watch:
        try:
            from ncp_torch.cli import app

            status = app.main(arguments)
        except KeyboardInterrupt:
            return watch.interrupted()
        return 128 + watch.number if watch.number else status


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ncp_torch.cli' has no attribute {name!r}")
    return getattr(importlib.import_module("ncp_torch.cli.experiment"), name)
