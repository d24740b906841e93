"""Look-up controllers with a proof of exponential convergence.

Names load on first use, so that `load_policy` needs neither Lightning nor Hydra and `--help` does not wait for torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ncp_torch import aliases
from ncp_torch.errors import (
    InputError,
    InputTypeError,
    LogFileError,
    MissingExtraError,
    MissingFileError,
    NcpError,
    NcpWarning,
    NotCertifiedError,
    OffTableError,
    PolicyFileError,
    UnsupportedDynamicsError,
    WriteError,
)

if TYPE_CHECKING:
    from ncp_torch import theory
    from ncp_torch.certify.verify import Verdict, verify
    from ncp_torch.data.api import add_data, from_data, verify_logs
    from ncp_torch.export import export_c
    from ncp_torch.geometry.norm import Norm
    from ncp_torch.geometry.region import Ball, Box, BoxUnion
    from ncp_torch.policy.certificate import Certificate
    from ncp_torch.policy.controller import Controller
    from ncp_torch.policy.export.csv import export_csv
    from ncp_torch.policy.policy import Policy, load_policy
    from ncp_torch.policy.simulate import Trajectories, simulate
    from ncp_torch.settings import Settings
    from ncp_torch.synthesis.api import synthesize
    from ncp_torch.synthesis.incremental import add_cell, expand, refine
    from ncp_torch.systems.blackbox import BlackBox
    from ncp_torch.systems.linear import lqr_norm
    from ncp_torch.systems.system import System

aliases.install()

_HOMES = {
    "Ball": "geometry.region",
    "BlackBox": "systems.blackbox",
    "Box": "geometry.region",
    "BoxUnion": "geometry.region",
    "Certificate": "policy.certificate",
    "Controller": "policy.controller",
    "Norm": "geometry.norm",
    "Policy": "policy.policy",
    "Settings": "settings",
    "System": "systems.system",
    "Trajectories": "policy.simulate",
    "Verdict": "certify.verify",
    "add_cell": "synthesis.incremental",
    "add_data": "data.api",
    "expand": "synthesis.incremental",
    "export_c": "export",
    "export_csv": "policy.export.csv",
    "from_data": "data.api",
    "load_policy": "policy.policy",
    "lqr_norm": "systems.linear",
    "refine": "synthesis.incremental",
    "simulate": "policy.simulate",
    "synthesize": "synthesis.api",
    "verify": "certify.verify",
    "verify_logs": "data.api",
}

__all__ = [
    "Ball",
    "BlackBox",
    "Box",
    "BoxUnion",
    "Certificate",
    "Controller",
    "InputError",
    "InputTypeError",
    "LogFileError",
    "MissingExtraError",
    "MissingFileError",
    "NcpError",
    "NcpWarning",
    "Norm",
    "NotCertifiedError",
    "OffTableError",
    "Policy",
    "PolicyFileError",
    "Settings",
    "System",
    "Trajectories",
    "UnsupportedDynamicsError",
    "Verdict",
    "WriteError",
    "add_cell",
    "add_data",
    "expand",
    "export_c",
    "export_csv",
    "from_data",
    "load_policy",
    "lqr_norm",
    "refine",
    "simulate",
    "synthesize",
    "theory",
    "verify",
    "verify_logs",
]


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("ncp_torch.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'ncp_torch' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"ncp_torch.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
