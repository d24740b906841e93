"""Optional dependencies, imported when first needed."""

from __future__ import annotations

import importlib
from types import ModuleType

from ncp_torch.errors import MissingExtraError


def extra(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise MissingExtraError(
            f"This adapter needs the package {name}, but: {error}. Install it: pip install 'ncp-torch[{name}]'."
        ) from error
