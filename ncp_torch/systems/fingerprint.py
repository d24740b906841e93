"""Recognising dynamics by their values, which survives a rewrite of the code and a change of machine.

A fingerprint catches a mix-up early. It proves nothing: `verify` proves every cell again.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ncp_torch.arrays import as_floats, show
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.systems.system import System, scattered

_PROBES = 12


def fingerprint(system: System, region: Boxes) -> dict[str, Any]:
    """f at a few points of the region or, for a black box, the mean of f over a short `duration` from each.

    For a map it is `System.velocity`. With parameters, each point has its own.
    """
    hull = region.hull()
    states = hull.lower + scattered(_PROBES, system.state_dim) * (hull.upper - hull.lower)
    inputs = system.samples(_PROBES)[1]
    parameters = None if system.parameters is None else system.parameter_samples(_PROBES)
    values = system.evaluate(states, inputs, parameters)
    finite = np.isfinite(values).all(-1)
    found = {"states": states[finite].tolist(), "inputs": inputs[finite].tolist(), "values": values[finite].tolist()}
    if parameters is not None:
        found["parameters"] = parameters[finite].tolist()
    return found | system.fingerprint_notes()


def fingerprint_mismatch(system: System, recorded: dict[str, Any]) -> str | None:
    """Where the system departs from a fingerprint, in words; None if it does not."""
    if not recorded.get("states"):
        return None
    states, inputs, values = (np.array(recorded[key], float) for key in ("states", "inputs", "values"))
    arguments, count = [states, inputs], len(system.nominal_parameters)
    doubt: Any
    if "parameters" in recorded:
        arguments.append(as_floats(recorded["parameters"], "The fingerprint's parameters"))
        if arguments[2].shape != (len(states), count):
            return f"f takes {count} parameter(s), but they had shape {arguments[2].shape} at {len(states)} points"
        found, doubt = system.evaluate(*arguments), 1e-12
    else:
        found, doubt = system.fingerprint_values(states, inputs, recorded.get("duration"))
    if system.discrete:
        # The difference of two states is rounded as the states are.
        doubt += 1e-14 * (np.abs(states) + system.chart.period) / system.dt
    share = 1e-2 if "duration" in recorded or not system.has_equations else 1e-6
    wrong = ~np.all(np.abs(found - values) <= share * np.abs(values).max(0) + doubt, axis=-1)
    if not system.has_equations:
        # A simulator's failure says nothing of its dynamics.
        wrong &= np.isfinite(found).all(-1)
    if not wrong.any():
        return None
    row = int(wrong.argmax())
    call = f"f({', '.join(show(argument[row]) for argument in arguments)})"
    return (
        f"{f'({call} - x) / dt' if system.discrete else call} is {found[row].tolist()}, but was {values[row].tolist()}"
    )
