"""What a run proved, as the fields of report.json."""

from __future__ import annotations

import dataclasses
import json
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

import ncp_torch as ncp
from ncp_torch.arrays import as_floats
from ncp_torch.errors import InputError, NcpError
from ncp_torch.policy.laws import FEEDBACK, FIRST_READING_GAINS
from ncp_torch.policy.plain_words import guarantee_lines, reported_settling
from ncp_torch.policy.policy import Policy
from ncp_torch.synthesis.run import Run

if TYPE_CHECKING:
    from ncp_torch.systems.system import System

__all__ = ["as_json", "guarantee_lines", "mean_rates", "policy_report", "run_record"]


def mean_rates(policy: Policy) -> tuple[float, float]:
    """The mean of the cells' certified rates: with every cell counting alike, and weighted by its volume."""
    if policy.law == FEEDBACK:
        raise InputError("Cells have rates only without feedback, got a feedback policy. Use its settling_time.")
    rates, radii = as_floats(policy.rates, "rates"), as_floats(policy.radii, "radii")
    return float(rates.mean()), float(np.average(rates, weights=(radii / radii.max(0)).prod(-1)))


def policy_report(policy: Policy, system: System | None) -> dict[str, Any]:
    claim, data = policy.certificate, policy.data.to_json()
    certificate = {key: value for key, value in dataclasses.asdict(claim).items() if key != "parameters"}
    return {
        "system": data["name"],
        "cells": len(policy),
        **{key: certificate.pop(key) for key in ("coverage", "rate", "gain", "offset")},
        "settling_time": reported_settling(policy),
        **_cell_rates(policy),
        "signals": len(policy.signals),
        "gains": policy.law == FIRST_READING_GAINS,
        "feedback": policy.law == FEEDBACK,
        "horizon": policy.dt * policy.signals.shape[1],
        "epsilon": data["core"],
        **{key: data[key] for key in ("dt", "norm", "region")},
        **_task(policy),
        "certificate": certificate | claim.parameters,
        "paper_formula": _paper_formula(policy, system),
    }


def _task(policy: Policy) -> dict[str, Any]:
    data = policy.data
    boxes = {"target": data.target, "parameters": data.parameters}
    constraints = data.constraints.to_json()
    function = constraints.pop("function")
    return (
        constraints
        | {"constraint": function and function["name"], "discrete": data.discrete}
        | {key: box and box.to_json() for key, box in boxes.items()}
    )


def _cell_rates(policy: Policy) -> dict[str, Any]:
    keys = ("lowest_cell_rate", "mean_rate_by_cell", "mean_rate_by_volume", "chained_cells")
    if policy.law == FEEDBACK:
        return dict.fromkeys(keys)
    chained = int((policy.rates < policy.certificate.rate).sum())
    return dict(zip(keys, (float(policy.rates.min()), *mean_rates(policy), chained), strict=True))


def run_record(run: Run, system: System) -> dict[str, Any]:
    record = {key: getattr(run, key) for key in ("seconds", "rounds", "phase_seconds", "stop_reason", "shortfall")}
    return record | system.usage() | {"threads": torch.get_num_threads()}


def _paper_formula(policy: Policy, system: System | None) -> dict[str, Any]:
    note = "The paper's formulas for K and c, for comparison. They are not a guarantee."
    try:
        constants = ncp.theory.paper_constants(policy, system)
    except NcpError as error:
        return {"note": f"{note} {error}", "gain": None, "offset": None}
    values = {"gain": constants.gain, "offset": constants.offset, "lipschitz": constants.lipschitz}
    return {"note": note, **values, "lipschitz_source": constants.source}


def as_json(report: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    finite = json.loads(json.dumps(report), parse_constant=lambda _: None)
    return json.dumps(finite, indent=2) + "\n"
