"""`export_c`: a policy as C, in float64 or, where the certificate covers the rounding, in float32."""

from __future__ import annotations

import functools
import os
import re
from typing import Any

import numpy as np
import torch

from ncp_torch.arrays import Floats
from ncp_torch.errors import InputError, InputTypeError, UnsupportedDynamicsError
from ncp_torch.files import write_atomically
from ncp_torch.policy.export.c import CExport, c_source, table_bytes
from ncp_torch.policy.export.float32 import rounding_of, state_reach
from ncp_torch.policy.export.margins import Effect, margins_left, stated_margins
from ncp_torch.policy.export.tables import tables_of
from ncp_torch.policy.policy import Policy, require_policy
from ncp_torch.systems.system import System


def export_c(
    policy: Policy,
    path: str | os.PathLike[str],
    name: str = "ncp",
    *,
    dtype: Any = "float64",
    system: System | None = None,
) -> CExport:
    """Write the table, its index and a controller as one C99 file that needs no library.

    The result gives the size of the tables, `table_bytes`, and the margins that rounding leaves.

    Args:
        policy: The policy.
        path: Where to write it, by convention with the ending .c.
        name: The prefix of every C identifier, as in `ncp_step`, so that one program can hold several policies.
        dtype: "float64" or "float32", or that type of torch or NumPy. The rounding of float32 has to fit within the
            policy's `measurement_error` and `disturbance`. If not, `NotCertifiedError` names the margins that do.
        system: The policy's system. float32 needs it wherever the rounding of an input counts as a disturbance.
    """
    require_policy(policy)
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise InputError(
            f"name must be a letter followed by up to 39 letters, digits and underscores, got {name!r}. "
            "It prefixes the C identifiers: try 'ncp'."
        )
    if not isinstance(system, System | None):
        raise InputTypeError(
            f"system must be an ncp.System, got {system!r}. Pass the one that the policy was made for."
        )
    dtype, claim, lookup = _checked_dtype(dtype), policy.certificate, policy._lookup()
    if dtype == "float64":
        tables, left = tables_of(lookup), stated_margins(claim, len(policy.data.x_star))
    elif claim.parameters.get("evidence") == "logs":
        raise InputError(
            "With dtype='float32' the rounding of an input is bounded from the equations, got a policy made from logs, "
            "which has none. Export it in float64."
        )
    else:
        effect, rounding = None if system is None else _input_effect(policy, system), rounding_of(policy)
        tables, left = rounding.tables, margins_left(rounding, claim, effect)
    export = CExport(dtype, table_bytes(tables), *(tuple(margin.tolist()) for margin in left))
    write_atomically(path, c_source(policy, name, tables, export))
    return export


def _checked_dtype(dtype: Any) -> str:
    kind = np.dtype(dtype) if isinstance(dtype, type) and issubclass(dtype, np.floating | float) else dtype
    text = str(kind).removeprefix("torch.") if isinstance(kind, str | np.dtype | torch.dtype) else ""
    if text not in ("float32", "float64"):
        raise InputError(f"dtype must be 'float64' or 'float32', got {dtype!r}. Choose one of those.")
    return text


def _input_effect(policy: Policy, system: System) -> Effect:
    # Imported here, so that an export without a system does not load the certifiers.
    from ncp_torch.certify.input_error import InputEffect
    from ncp_torch.certify.verify import system_mismatches

    if mismatches := system_mismatches(policy.data, system):
        raise InputError(
            f"system must be the one that the policy was made for, got another ({' '.join(mismatches)}) Pass that one."
        )

    @functools.cache
    def bound() -> InputEffect:
        try:
            return InputEffect(system.graph(), policy.data, state_reach(policy))
        except UnsupportedDynamicsError as error:
            raise UnsupportedDynamicsError(
                "With dtype='float32' the rounding of an input is bounded from the equations, got dynamics that "
                f"cannot be traced. Export in float64, or mend this: {error}"
            ) from error

    def effect(input_error: Floats) -> Floats:
        return bound()(input_error)

    return effect
