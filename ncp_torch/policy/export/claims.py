"""What an exported file says has been proved."""

from __future__ import annotations

import urllib.parse

from ncp_torch.geometry.region import Box
from ncp_torch.policy.policy import Policy
from ncp_torch.policy.problem_data import ProblemData


def named_boxes(data: ProblemData) -> dict[str, Box]:
    """Those of the constraints, the target and the parameters that the policy has."""
    boxes = {"keep_in": data.constraints.keep_in}
    boxes |= {f"avoid{row}": box for row, box in enumerate(data.constraints.avoid)}
    boxes |= {"target": data.target, "parameters": data.parameters}
    return {name: box for name, box in boxes.items() if box is not None}


def claim_lines(policy: Policy) -> list[str]:
    """For a C comment."""
    data, claim = policy.data, policy.certificate
    constants = (f"{key}={getattr(claim, key)}" for key in ("kind", "rate", "gain", "offset", "coverage"))
    lines = [
        f"System: {_comment(data.name)}",
        f"States: {_comment(', '.join(data.state_names))}",
        f"Inputs: {_comment(', '.join(data.input_names))}",
        f"Certificate: {_comment(', '.join(constants))}",
    ]
    bounds = {"disturbance": claim.disturbance, "measurement_error": claim.measurement_error}
    lines += [f"  {name}={[float(entry) for entry in bound]}" for name, bound in bounds.items() if bound]
    lines += [f"  {name}: from {box.lower.tolist()} to {box.upper.tolist()}" for name, box in named_boxes(data).items()]
    if function := data.constraints.function:
        lines.append(f"  constraint: the function {_comment(function['name'])} stays at most 0")
    if data.discrete:
        lines.append(f"  discrete: the plant is a map with dt={float(data.dt)}, and the claims hold at its samples")
    return lines


def _comment(text: str) -> str:
    """Percent-encoded, so that nothing can end the comment, splice a line or form a trigraph."""
    return urllib.parse.quote(text[:300], safe=" ,=()[]+", errors="replace")
