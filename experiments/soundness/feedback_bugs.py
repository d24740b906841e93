"""Bugs to plant in the certifier of signals with feedback, for feedback_falsification.py."""

import contextlib
import dataclasses
from unittest import mock

import numpy as np

from ncp_torch.certify.funnel import guarantee, integrator, knot, linearisation, step, step_control
from ncp_torch.certify.funnel.ellipsotope import Ellipsotope
from ncp_torch.certify.intervals.interval import Interval
from ncp_torch.policy import funnels
from ncp_torch.symbolic.expr import ONE, ZERO, add_up
from ncp_torch.synthesis.funnel import landings


def around(owner, name, wrong):
    """Replace a function by `wrong(original, *arguments)`."""
    original = getattr(owner, name)
    return mock.patch.object(owner, name, lambda *arguments: wrong(original, *arguments))


class _WithoutRemainder(linearisation.SetLinearisation):
    def __call__(self, outputs):
        return [dataclasses.replace(form, error=ZERO) for form in super().__call__(outputs)]


def _exact_readings(with_input, states, law, bounds, period, misreading):
    return with_input(states, law, bounds, period, 0 * misreading)


def _chord_without_rest(clip_chord, *arguments):
    return *clip_chord(*arguments)[:2], ZERO


def _seamless(with_input, *arguments):
    return with_input(*arguments)[0], ONE


def _ellipsoid_without_gains(with_input, states, *arguments):
    (joint, unwrapped), dim = with_input(states, *arguments), len(states.center)
    shape = [[entry if max(i, j) < dim else ZERO for j, entry in enumerate(row)] for i, row in enumerate(joint.shape)]
    return Ellipsotope(joint.center, joint.generators, shape), unwrapped


def _straight(curve, *arguments):
    return curve(*arguments)._replace(curvature=Interval.point(0))


def _no_truncation(size_j, h, speeds):
    return [ZERO] * len(speeds)


def _every_guess_holds(advance, *arguments):
    return dataclasses.replace(advance(*arguments), holds=ONE)


def _sum_without_shares(self, segments, units):
    shape = [
        [entry + add_up(segment[min(i, j)] * segment[max(i, j)] for segment in segments) for j, entry in enumerate(row)]
        for i, row in enumerate(self.shape)
    ]
    return Ellipsotope(self.center, self.generators, shape)


def _ellipsoid_norm(norm_bound, self, weight, origin):
    return norm_bound(self.leading(len(self.center), 0), weight, origin)


def _one_signal_long(longest, self, own, last, extend):
    return longest(self, own, last, lambda own, duration, onward: own)


@contextlib.contextmanager
def _landing_anywhere():
    def finite(covered, landings):
        return np.isfinite(landings.radii).all(-1)

    with mock.patch.object(guarantee, "lands_in", finite), mock.patch.object(landings, "lands_in", finite):
        yield


@contextlib.contextmanager
def _without_edges():
    def none(*_):
        return np.zeros((2, 0), np.int64)

    with mock.patch.object(guarantee, "successors", none), mock.patch.object(funnels, "successors", none):
        yield


#: For each part of the proof, the problem of sharp_systems.py that needs it, and a patch that removes it.
BUGS = {
    "clip's rest": ("saturating", lambda: around(knot, "_clip_chord", _chord_without_rest)),
    "measurement error in the gains": ("misread", lambda: around(integrator, "with_input", _exact_readings)),
    "seam test": ("circle", lambda: around(integrator, "with_input", _seamless)),
    "shares of an ellipsoid sum": ("disturbed", lambda: mock.patch.object(Ellipsotope, "plus", _sum_without_shares)),
    "gains on the ellipsoid": ("leaky", lambda: around(integrator, "with_input", _ellipsoid_without_gains)),
    "linearisation remainder": ("quadratic", lambda: mock.patch.object(step, "SetLinearisation", _WithoutRemainder)),
    "chord's sag": ("rippled", lambda: around(linearisation, "curve", _straight)),
    "truncation term": ("spinning", lambda: mock.patch.object(step, "truncation_error", _no_truncation)),
    "Picard test": ("turning", lambda: around(step_control, "advance", _every_guess_holds)),
    "generators in the landing norm": ("saturating", lambda: around(Ellipsotope, "norm_bound", _ellipsoid_norm)),
    "check of a landing in cells": ("gapped", _landing_anywhere),
    "edges between cells": ("hurried", _without_edges),
    "longest path": ("hurried", lambda: around(funnels.LandingGraph, "_longest", _one_signal_long)),
}
#: Step control guesses well but for a signal's first sub-step, and the bounds of the next ones cover that miss.
SEEN_ONLY_BY_VERIFY = ("Picard test",)
