"""Prove every claim of a policy again, from the policy and the system alone."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ncp_torch.arrays import ROUNDING, as_floats
from ncp_torch.certify.base import Certifier
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.certify.enclosure.certifier import EnclosureCertifier
from ncp_torch.certify.findings import Findings
from ncp_torch.certify.funnel.certifier import FunnelCertifier
from ncp_torch.certify.funnel.guarantee import disproved_funnels
from ncp_torch.certify.invariance.guarantee import assess
from ncp_torch.certify.lipschitz.certifier import LipschitzCertifier
from ncp_torch.certify.specification import Specification
from ncp_torch.certify.trace_check import check_trace_on_paths, check_trace_on_region
from ncp_torch.errors import InputError, InputTypeError, NotCertifiedError
from ncp_torch.policy.policy import Policy
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.policy.storage.file import read_policy_file
from ncp_torch.policy.storage.state import checked_state
from ncp_torch.systems.fingerprint import fingerprint_mismatch
from ncp_torch.systems.system import System
from ncp_torch.systems.traced import ConstraintFunction

_HOP_LIMIT = 4096


@dataclass(frozen=True)
class Verdict:
    """True if no claim failed.

    Attributes:
        failures: Each names a claim, and the cell where there is one.
        assumed: What the claims of a weaker certificate rest on, and was not proved. Empty for `enclosure`.
        proved: What a weaker certificate rests on, and was proved again.
    """

    failures: tuple[str, ...]
    assumed: tuple[str, ...] = ()
    proved: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        if not self.ok:
            return "\n".join(["Not verified:", *self.failures])
        if not self.assumed:
            return "Every claim was proved again."
        lines = ["Every claim holds if these assumptions do. They are assumed, not proved:"]
        lines += [f"  - {premise}" for premise in self.assumed]
        if self.proved:
            lines += ["Proved again:", *(f"  - {premise}" for premise in self.proved)]
        return "\n".join(lines)

    def require(self) -> None:
        """Raise `NotCertifiedError` unless the policy passed."""
        if not self.ok:
            raise NotCertifiedError(str(self))


@np.errstate(all="ignore")
def verify(
    policy: Policy | str | os.PathLike[str], system: System, constraint: Callable[[Tensor], Tensor] | None = None
) -> Verdict:
    """Prove the cover, rates, landings, constraints and constants again. Nothing that the policy says is trusted.

    A `lipschitz` certificate keeps its assumptions. They are tested where they can be, and the verdict lists them.

    Args:
        policy: A policy, or the path of its file.
        system: The system to prove it against.
        constraint: The constraint function, if the policy has one. Boxes and parameters come from the policy.
    """
    if not isinstance(system, System):
        raise InputTypeError(
            f"verify needs an ncp.System as its second argument, got {system!r}. Pass the system or, for a policy "
            "made from logs, use ncp.verify_logs(policy, logs)."
        )
    policy, failures = opened(policy)
    _refuse_logs(policy)
    failures += system_mismatches(policy.data, system)
    proved: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()
    if not _other_kind(policy.data, system):
        function, mismatches = passed_again(constraint, policy, system)
        spec, failures = Specification.of(policy.data, policy.certificate, function), failures + mismatches
        certifier = (
            FunnelCertifier.of(system.graph(), spec) if spec.data.regulator else certifier_for(policy, system, spec)
        )
        check_trace_on_region(system, policy.data.region_boxes.grow(spec.measurement_error), function)
        check_trace_on_paths(system, policy, function)
        if isinstance(certifier, LipschitzCertifier):
            failures += certifier.refuted()
            proved, assumed = certifier.proved_and_assumed()
        if isinstance(certifier, FunnelCertifier):
            failures += disproved_funnels(policy, certifier)
        else:
            failures += disproved_claims(policy, certifier)
        if policy.data.target is not None and not failures and not reaches_target(policy):
            failures.append(f"target: the state is not proved to stay in {policy.data.target}.")
    if failures and system.exhausted:
        return Verdict((f"simulator: {system.exhausted} before every claim was checked.",), assumed)
    return Verdict(tuple(failures), assumed, () if failures else proved)


def reaches_target(policy: Policy) -> bool:
    """Whether the policy's claims put the state in its target for good."""
    return math.isfinite(policy.time_to_target())


def passed_again(constraint: Any, policy: Policy, system: System) -> tuple[ConstraintFunction | None, list[str]]:
    """A constraint function, traced, and the way in which it is not the policy's. None is an error if it has one."""
    data, record = policy.data, policy.data.constraints.function
    if constraint is not None and policy.certificate.kind != "enclosure":
        raise InputError(
            f"constraint= needs the certificate 'enclosure', got a {policy.certificate.kind!r} policy. Drop it, or "
            "synthesise with the default method."
        )
    function = None if constraint is None else ConstraintFunction(constraint, system, data.region_boxes)
    FreeSpace(data.constraints, data.chart, function)
    difference = function and (function.mismatch(record) if record else "the policy was made with no such function")
    return function, [f"constraint: {difference}."] if difference else []


def opened(policy: Policy | str | os.PathLike[str]) -> tuple[Policy, list[str]]:
    """An altered file still opens here, so that the verdict can name the claim that it breaks."""
    if isinstance(policy, Policy):
        checked_state(policy.state_dict())
        # An edit through `.data` goes unseen by the kept look-up, which must play what is proved here.
        policy._kept = None
        return policy, []
    contents = read_policy_file(policy)
    failures = [] if contents.intact else ["checksum: the file was altered after it was written."]
    return Policy(contents.tensors, contents.data, contents.certificate), failures


def certifier_for(policy: Policy, system: System, spec: Specification | None = None) -> Certifier:
    """The certifier of the policy's own kind of certificate, for its own specification unless another is given."""
    _refuse_logs(policy)
    spec = spec or Specification.of(policy.data, policy.certificate)
    if policy.certificate.kind == "lipschitz":
        return LipschitzCertifier.of(policy, system, spec)
    return EnclosureCertifier(system.graph(), spec)


def _refuse_logs(policy: Policy) -> None:
    if policy.certificate.kind == "lipschitz" and policy.certificate.parameters.get("evidence") == "logs":
        raise InputError(
            "This policy was made from logs, so it is checked against them: ncp.verify_logs(policy, logs). "
            "Extend it with ncp.add_data."
        )


def system_mismatches(data: ProblemData, system: System) -> list[str]:
    """The ways in which `system` is not the one that the policy was made for."""
    if difference := _other_kind(data, system):
        return [difference]
    pairs = {
        "equilibrium": (
            [*data.x_star.tolist(), *data.u_star.tolist()],
            [*system.x_star.tolist(), *system.u_star.tolist()],
        ),
        "periods": (data.periods, system.periods),
        "input bounds": (data.inputs, system.inputs),
        "parameters": (data.parameters, system.parameters),
    }
    failures = [
        f"{name}: the policy has {own}, but the system has {found}."
        for name, (own, found) in pairs.items()
        if own != found
    ]
    if difference := fingerprint_mismatch(system, data.fingerprint):
        failures.append(f"dynamics: {difference} for the system that the policy was made for.")
    return failures


def _other_kind(data: ProblemData, system: System) -> str | None:
    """A difference that leaves nothing to prove."""
    counts = (0 if box is None else box.dim for box in (data.parameters, system.parameters))
    steps = (data.dt if data.discrete else None, system.dt if system.discrete else None)
    pairs = {
        "(states, inputs) =": ((len(data.x_star), len(data.u_star)), (system.state_dim, system.input_dim)),
        "a number of parameters of": tuple(counts),
        "a plant": tuple("in continuous time" if dt is None else f"that is a map with dt={dt!r}" for dt in steps),
    }
    for name, (own, found) in pairs.items():
        if own != found:
            return f"system: the policy has {name} {own}, but the system has {found}."
    return None


def disproved_claims(policy: Policy, certifier: Certifier) -> list[str]:
    """Each claim that `certifier` cannot prove."""
    spec, claim, table = certifier.spec, policy.certificate, policy.table()
    steps, rates = policy.steps.cpu().numpy(), as_floats(policy.rates, "rates")
    proofs = certifier.prove(table, steps)
    core = certifier.core()
    verdict = assess(spec, table, proofs, core, min(claim.hops, _HOP_LIMIT))
    exponent = np.log(proofs.contraction)
    proved_rates = -(exponent + ROUNDING * np.abs(exponent)) / (steps * policy.dt)
    admissible = np.all(spec.admissible(table) | (np.arange(table.signals.shape[1]) >= steps[:, None]), axis=1)
    bounded = np.isfinite(proofs.contraction)
    findings = Findings(table.centers)
    check = findings.check
    check("input bounds", admissible, lambda i: f"plays an input outside {spec.data.inputs}")
    blocked = np.zeros(len(table), bool)
    if len(rows := np.flatnonzero(~bounded & admissible)):
        blocked[rows] = certifier.blocked(table[rows], steps[rows])
    check("constraint", ~blocked, lambda i: "may break a constraint, at its start or on its way")
    check(
        "rate",
        bounded | blocked | ~admissible,
        lambda i: "has no bound: it reaches the equilibrium, or its flow is lost",
    )
    check("rate", (rates <= proved_rates) | ~bounded, lambda i: f"claims {rates[i]:.9g}, proved {proved_rates[i]:.9g}")
    check("landing", verdict.lands | ~bounded, lambda i: "may land off the table")
    check(
        "rate",
        (verdict.hops > 0) | ~bounded,
        lambda i: f"does not shrink the norm at the policy's rate {claim.rate:.6g} within {claim.hops} signal(s)",
    )
    if core.blocked:
        findings.add("constraint: the core may break a constraint under the default signal.")
    elif not verdict.core_lands:
        findings.add("landing: the core may land off the table under the default signal.")
    findings.check_cover(verdict.covered, claim.coverage)
    if bounded.all():
        findings.check_constants(claim, verdict.gain, verdict.offset)
    return findings.failures


#: The name of `certifier_for` in version 0.1.
prover_for = certifier_for
