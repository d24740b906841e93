"""Look-up controllers with a proof of exponential convergence.

Names load on first use, so that `load_policy` needs neither Lightning nor Hydra and `--help` does not wait for torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ncp_torch.errors import (
    InputError,
    InputTypeError,
    MissingFileError,
    NcpError,
    NcpWarning,
    NotCertifiedError,
    PolicyFileError,
    UnsupportedDynamicsError,
    WriteError,
)

if TYPE_CHECKING:
    from ncp_torch.certify.verify import Verdict, verify
    from ncp_torch.geometry.norm import Norm
    from ncp_torch.geometry.region import Ball, Box, BoxUnion
    from ncp_torch.policy.certificate import Certificate
    from ncp_torch.policy.policy import Policy, load_policy
    from ncp_torch.policy.simulate import Trajectories, simulate
    from ncp_torch.synthesis.api import synthesize
    from ncp_torch.systems.system import System

_HOMES = {
    "Ball": "geometry.region",
    "Box": "geometry.region",
    "BoxUnion": "geometry.region",
    "Certificate": "policy.certificate",
    "Norm": "geometry.norm",
    "Policy": "policy.policy",
    "System": "systems.system",
    "Trajectories": "policy.simulate",
    "Verdict": "certify.verify",
    "load_policy": "policy.policy",
    "simulate": "policy.simulate",
    "synthesize": "synthesis.api",
    "verify": "certify.verify",
}

__all__ = [
    "Ball",
    "Box",
    "BoxUnion",
    "Certificate",
    "InputError",
    "InputTypeError",
    "MissingFileError",
    "NcpError",
    "NcpWarning",
    "Norm",
    "NotCertifiedError",
    "Policy",
    "PolicyFileError",
    "System",
    "Trajectories",
    "UnsupportedDynamicsError",
    "Verdict",
    "WriteError",
    "load_policy",
    "simulate",
    "synthesize",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ncp_torch' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"ncp_torch.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
