"""Bugs to plant in the proof of constraints, maps, parameters and targets, for task_falsification.py."""

import contextlib
import copy
import dataclasses
from types import SimpleNamespace
from unittest import mock

import numpy as np
from falsification import BREAKAGES
from feedback_bugs import BUGS, around

from ncp_torch.certify import constraints
from ncp_torch.certify.enclosure import certifier as enclosure
from ncp_torch.certify.enclosure import step_control as enclosure_control
from ncp_torch.certify.funnel import guarantee, integrator, step, step_control
from ncp_torch.certify.funnel.certifier import FunnelCertifier
from ncp_torch.certify.intervals.interval import Interval
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.constraints import UNCONSTRAINED
from ncp_torch.policy.funnels import LandingGraph
from ncp_torch.policy.problem_data import ProblemData, sliced
from ncp_torch.symbolic.expr import ZERO


def _tested_on(free_space, domain):
    return free_space and SimpleNamespace(clear=lambda _: free_space.clear(domain))


def _unswept(attempt, graph, reach_set, *arguments):
    start = reach_set.swept(graph.states, [Interval.point(0)] * len(graph.states))
    return attempt(graph, reach_set, *arguments[:-1], _tested_on(arguments[-1], start))


def _unswept_funnel(sub_step, graph, joint, piece, *arguments):
    dim = len(graph.states)
    start = step.domain_of(graph, joint, piece, joint.center[:dim], [ZERO] * dim)
    return sub_step(graph, joint, piece, *arguments[:-1], _tested_on(arguments[-1], start))


def _no_free_space(attempt, *arguments):
    return attempt(*arguments[:-1], None)


def _unconstrained(spec):
    return dataclasses.replace(spec, data=dataclasses.replace(spec.data, constraints=UNCONSTRAINED), constraint=None)


def _free_core(core, self):
    return core(enclosure.EnclosureCertifier(self.graph, _unconstrained(self.spec)))


@contextlib.contextmanager
def _free_levels():
    def with_twin(of, graph, spec):
        certifier = of(graph, spec)
        certifier.prove_levels = of(graph, _unconstrained(spec)).prove_levels
        return certifier

    with around(FunnelCertifier, "of", with_twin):
        yield


def _straight_distance(distance, span, low, high, period):
    return abs(span.middle - (low + high) / 2), distance(span, low, high, period)[1]


def _unwrapped_ranges(ranges, self, domain):
    seamless = copy.copy(self)
    seamless.seams = []
    return ranges(seamless, domain)


def _upper_ends(ranges, self, domain):
    images, adjacent = ranges(self, domain)
    return [[Interval.point(value.high) for value in image] for image in images], adjacent


def _undisturbed(mapped, graph, reach_set, input_set, disturbance):
    return mapped(graph, reach_set, input_set, 0 * disturbance)


def _undisturbed_funnel(iterate, graph, joint, piece, disturbance, weight):
    return iterate(graph, joint, piece, 0 * disturbance, weight)


def _pieces(of_box):
    return lambda: mock.patch.object(ProblemData, "parameter_pieces", property(lambda data: of_box(data.parameters)))


def _middle(box):
    return Boxes(*[(box.lower + box.upper)[None] / 2] * 2)


def _ends(box):
    return Boxes(*[np.array([box.lower, box.upper])] * 2)


def _wider_side():
    def tolerance(data):
        return np.maximum(data.target.upper - data.x_star, data.x_star - data.target.lower)

    return mock.patch.object(ProblemData, "target_tolerance", property(tolerance))


def _no_followers(init, self, *arguments):
    init(self, *arguments)
    self.final = self.final[:1]


#: For each part of the proof, the task of sharp_tasks.py that needs it, and a patch that removes it.
TASK_BUGS = {
    "constraints within a sub-step, open loop": ("walled, open loop", lambda: around(enclosure, "attempt", _unswept)),
    "constraints within a sub-step, feedback": (
        "walled, feedback",
        lambda: around(integrator, "sub_step", _unswept_funnel),
    ),
    "constraints of a map, open loop": (
        "walled map, open loop",
        lambda: around(enclosure, "attempt_map", _no_free_space),
    ),
    "constraints of a map, feedback": (
        "walled map, feedback",
        lambda: around(integrator, "whole_step", _no_free_space),
    ),
    "constraints in the core, open loop": (
        "walled core, open loop",
        lambda: around(enclosure.EnclosureCertifier, "core", _free_core),
    ),
    "constraints in the core, feedback": ("walled core, feedback", _free_levels),
    "seam, for a box": ("box past the seam", lambda: around(constraints, "_circular_distance", _straight_distance)),
    "seam, for a function": (
        "function past the seam",
        lambda: around(constraints.FreeSpace, "_ranges", _unwrapped_ranges),
    ),
    "domain of a function": ("root", lambda: around(constraints.FreeSpace, "_ranges", _upper_ends)),
    "map's remainder, gains": ("map, gains", BREAKAGES["linearisation remainder"]),
    "map's remainder, feedback": ("map, feedback", BUGS["linearisation remainder"][1]),
    "map's disturbance, open loop": (
        "pushed map, open loop",
        lambda: around(enclosure_control, "mapped", _undisturbed),
    ),
    "map's disturbance, feedback": (
        "pushed map, feedback",
        lambda: around(step_control, "iterate", _undisturbed_funnel),
    ),
    "parameters but the nominal, open loop": ("peaked, open loop", _pieces(_middle)),
    "parameters but the nominal, feedback": ("peaked, feedback", _pieces(_middle)),
    "parameters but the corners, open loop": ("peaked, open loop", _pieces(_ends)),
    "parameters but the corners, feedback": ("peaked, feedback", _pieces(_ends)),
    "pieces but the first, open loop": ("peaked, open loop", _pieces(lambda box: sliced(box, [4])[:1])),
    "pieces but the first, feedback": ("peaked, feedback", _pieces(lambda box: sliced(box, [4])[:1])),
    "target's nearer side": ("lopsided target", _wider_side),
    "followers of a parked core": ("kicking", lambda: around(LandingGraph, "__init__", _no_followers)),
    "landing of a parked core": ("adrift", lambda: mock.patch.object(guarantee, "core_lands", lambda *_: True)),
}
