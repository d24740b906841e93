"""Recognising dynamics by their values, which survives a rewrite of the code and a change of machine.

A fingerprint catches a mix-up early. It proves nothing: `verify` proves every cell again.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ncp_torch.arrays import show
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.systems.system import System, scattered

_PROBES = 12


def fingerprint(system: System, region: Boxes) -> dict[str, Any]:
    """f at a few points of the region."""
    hull = region.hull()
    states = hull.lower + scattered(_PROBES, system.state_dim) * (hull.upper - hull.lower)
    inputs = system.samples(_PROBES)[1]
    values = system.evaluate(states, inputs)
    finite = np.isfinite(values).all(-1)
    return {"states": states[finite].tolist(), "inputs": inputs[finite].tolist(), "values": values[finite].tolist()}


def fingerprint_mismatch(system: System, recorded: dict[str, Any]) -> str | None:
    """Where the system departs from a fingerprint, in words; None if it does not."""
    if not recorded.get("states"):
        return None
    states, inputs, values = (np.array(recorded[key], float) for key in ("states", "inputs", "values"))
    found = system.evaluate(states, inputs)
    wrong = ~np.all(np.abs(found - values) <= 1e-6 * np.abs(values).max(0) + 1e-12, axis=-1)
    if not wrong.any():
        return None
    row = int(wrong.argmax())
    return f"f({show(states[row])}, {show(inputs[row])}) is {found[row].tolist()}, but was {values[row].tolist()}"
