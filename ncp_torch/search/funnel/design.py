"""The core, `dt` and the horizon of a feedback policy, from the linearisation and from trial trajectories."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.certify.funnel.integrator import FunnelIntegrator
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.search.funnel.core_choice import CoreChoice
from ncp_torch.search.funnel.lanes import Paths
from ncp_torch.search.funnel.model import SearchModel, Tuning
from ncp_torch.search.funnel.nominal import planner_for
from ncp_torch.search.funnel.parking import Parking
from ncp_torch.search.funnel.regulators import Candidate, LinearModel
from ncp_torch.search.funnel.survey import STARTS, Survey
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.program import Program

_FRESH = 3
# The first horizon, in time constants of the linear loop. It doubles while that brings more starts home.
_TIME_CONSTANTS, _DOUBLINGS, _SPARE_TIME = 4, 7, 1.6
_KNOTS, MOST_KNOTS, _MOST_HALVINGS = 100, 1000, 7
# In one knot, a mode may grow or turn by this much, and an angle may turn by that.
_GROWTH, _TURN = 0.17, 0.35
# A state's unit is at least this share of its swing on a typical trial path.
_SWING = 0.4
# Few loops run faster than 100 Hz, so a knot is shorter than this only if it has to be several times shorter.
_PRACTICAL_DT = 0.01
# Where signals relay, the core is designed as for a region of this share of a stride.
_RELAY_EXTENT = 0.5
# Under constraints, units are doubled up to this many times, while that multiplies the loop's rate by that.
_WIDENINGS, _WORTHWHILE = 6, 1.5


@dataclass(frozen=True)
class _Pilot:
    model: SearchModel
    paths: Paths
    arrivals: Floats  # in knots; infinite for a start that never arrives

    @property
    def roomy_model(self) -> SearchModel:
        """With time to spare, for harder starts than these and for a funnel to narrow after its centre has arrived."""
        if self.model.tuning.relay:
            return self.model
        tuning, latest = self.model.tuning, self.arrivals[np.isfinite(self.arrivals)].max(initial=0)
        knots = min(max(tuning.knots, math.ceil(_SPARE_TIME * latest)), MOST_KNOTS)
        # A state that has to swing far beyond the region, as a speed in a swing-up, must not be priced by it.
        data, states = self.model.data, self.paths.states[..., np.isfinite(self.arrivals)]
        swings = np.median(np.abs(states - data.x_star[:, None]).max(0), axis=-1) if states.size else 0
        scale = np.where(data.chart.period > 0, tuning.scale, np.maximum(tuning.scale, _SWING * swings))
        return replace(self.model, tuning=replace(tuning, knots=knots, scale=scale))

    @property
    def span(self) -> float:
        return self.model.data.dt * self.model.tuning.knots

    @property
    def share(self) -> float:
        return float(np.isfinite(self.arrivals).mean())


class Designer:
    """`linear` is None where no regulator can hold x*. The core is then parked, if there is a target."""

    def __init__(self, survey: Survey, seed: int) -> None:
        self.survey, self.system, self.graph, self.seed = survey, survey.system, survey.graph, seed
        self.poles, extent = np.linalg.eigvals(survey.slopes[:, :, : self.system.state_dim]), survey.extent.copy()
        if (routing := survey.routing) and routing.stride < math.inf:
            axes = routing.guide.axes
            extent[axes] = np.minimum(extent[axes], _RELAY_EXTENT * routing.stride * routing.guide.widths)
        self.linear = LinearModel.of(self.system, survey.slopes[0], extent)
        if self.linear and survey.free_space:
            self.linear = self._hastened(self.linear, extent)

    def _hastened(self, linear: LinearModel, extent: Floats) -> LinearModel:
        """Widen the units of states that hold the loop back, as a speed does that is small in the region.

        A slow loop gets long knots, and those cannot steer between walls.
        """
        system, allowed = self.system, self.survey.free_space.allowed
        room = np.minimum(allowed.upper - system.x_star, system.x_star - allowed.lower)[0]
        for _ in range(_WIDENINGS):
            wider = np.where(linear.holding_back(), np.maximum(np.minimum(2 * linear.scale, room), extent), extent)
            model = LinearModel.of(system, self.survey.slopes[0], wider)
            if model is None or model.rate < _WORTHWHILE * linear.rate:
                break
            linear, extent = model, wider
        return linear

    def design(
        self,
        data_for: Callable[[float, Candidate], ProblemData],
        integrator_for: Callable[[float, bool], FunnelIntegrator],
        dt: float | None,
        rate: float | None,
        horizon: float | None,
    ) -> SearchModel | None:
        """None if no core can be proved. `dt`, `rate` and `horizon` are what the user gave.

        `integrator_for` takes a dt, and whether to allow for the disturbance and the measurement error.
        """
        pace = np.maximum(self.poles.real, np.abs(self.poles.imag)).max(-1)
        longest = min(_GROWTH / max(pace[0], np.quantile(pace, 0.8), 1e-300), (horizon or math.inf) / 4)
        if (linear := self.linear) is None:
            if (parking := Parking.of(self.survey)) is None:
                return None
            return self._parked(parking, data_for(dt or _practical(min(parking.dt, longest)), parking.core), horizon)

        @functools.cache
        def core_for(step: float) -> Candidate | None:
            return CoreChoice(self.survey, linear, step, rate, functools.partial(integrator_for, step)).best()

        def pilot(span: float, longest: float) -> _Pilot | None:
            steps = [dt] if dt else [(step := _practical(min(longest, span / _KNOTS))), _rounded(step / 4)]
            for step in steps:
                if core := core_for(step):
                    return self._pilot(linear, data_for(step, core), core, span)
            return None

        best = self._longest_useful(functools.partial(pilot, longest=longest), max(linear.rate, rate or 0))
        if best is not None and horizon and horizon > best.span:
            best = pilot(horizon, longest) or best
        if best is not None and not dt and (turn := self._turn_per_knot(best)) > 1.3 * _TURN:
            best = (
                pilot(
                    best.span,
                    min(max(best.model.data.dt * max(_TURN / turn, 0.5), 2 * best.span / MOST_KNOTS), longest),
                )
                or best
            )
        return None if best is None else best.roomy_model

    def tune(self, data: ProblemData) -> SearchModel | None:
        """For a policy whose core and dt are settled."""
        if data.required_regulator.parked:
            return self._parked(parking, data, None) if (parking := Parking.of(self.survey)) else None
        if (linear := self.linear) is None:
            return None
        core = linear.judged(data.required_regulator, data.dt)
        best = self._longest_useful(functools.partial(self._pilot, linear, data, core), linear.rate)
        return None if best is None else best.roomy_model

    def _parked(self, parking: Parking, data: ProblemData, horizon: float | None) -> SearchModel | None:
        if parking.routing.stride < math.inf:
            span = min(parking.routing.stride / (0.9 * parking.pace), horizon or math.inf, MOST_KNOTS * data.dt)
            parking = replace(parking, routing=replace(parking.routing, stride=0.9 * parking.pace * span))
            return self._model(parking, data, parking.core, span)
        best = self._longest_useful(functools.partial(self._pilot, parking, data, parking.core), parking.rate)
        return None if best is None else best.roomy_model

    def _longest_useful(self, pilot: Callable[[float], _Pilot | None], rate: float) -> _Pilot | None:
        best, idle = None, 0
        for horizon in _TIME_CONSTANTS / rate * 2.0 ** np.arange(_DOUBLINGS):
            if (tried := pilot(horizon)) is None:
                break
            if best is None or tried.share > best.share:
                best, idle = tried, 0
            elif best.share and (idle := idle + 1) == 2:
                break
            if tried.share == 1 or tried.model.tuning.knots == MOST_KNOTS:
                break
        return best

    def _model(self, units: LinearModel | Parking, data: ProblemData, core: Candidate, horizon: float) -> SearchModel:
        stiffness, survey = np.quantile(np.abs(self.poles).max(-1), 0.9) * data.dt, self.survey
        halvings = 0 if data.discrete else int(np.clip(np.ceil(np.log2(max(stiffness, 1.0))), 0, _MOST_HALVINGS))
        knots = int(np.clip(math.ceil(horizon / data.dt), 16, MOST_KNOTS))
        routing = units.routing if isinstance(units, Parking) else survey.routing
        tuning = Tuning(units.scale, units.authority, halvings, knots, core.rate, routing)
        return SearchModel(self.graph, data, tuning, survey.free_space)

    def _pilot(self, units: LinearModel | Parking, data: ProblemData, core: Candidate, horizon: float) -> _Pilot:
        model, starts = self._model(units, data, core, horizon), self.survey.starts
        planner, rng, knots = planner_for(model), np.random.default_rng(self.seed), model.tuning.knots
        paths = planner.cheapest(
            planner(starts, [planner.core_laws(STARTS, knots)], _FRESH, rng, lambda: False), STARTS
        )
        # A few misses are more often bad luck than too short a horizon.
        if 0 < len(missed := np.flatnonzero(planner.arrivals(paths) > knots)) <= STARTS // 2:
            tried = planner(starts[missed], [], 4 * STARTS // len(missed), rng, lambda: False)
            paths[missed] = planner.cheapest(tried, len(missed))
        arrivals = planner.arrivals(paths)
        return _Pilot(model, paths, np.where(arrivals <= knots, arrivals, np.inf))

    def _turn_per_knot(self, pilot: _Pilot) -> float:
        """How far the arguments of sines and cosines move in a knot, on the faster of the trial paths."""
        graph, paths = self.graph, pilot.paths[np.flatnonzero(np.isfinite(pilot.arrivals))]
        angles = [node.args[0] for node in expr.in_order(graph.outputs) if node.op in ("sin", "cos")]
        if not angles or not len(paths.steps):
            return 0.0
        program, inputs = Program(graph.states + graph.inputs, angles), paths.inputs
        before, after = (
            program(np.hstack([states, inputs]).transpose(1, 0, 2).reshape(len(program.inputs), -1))
            for states in (paths.states[:-1], paths.states[1:])
        )
        turns = np.abs((after - before + math.pi) % (2 * math.pi) - math.pi)
        return float(np.quantile(turns.reshape(-1, len(paths.steps)).max(0), 0.75))


def _practical(dt: float) -> float:
    return _PRACTICAL_DT if _PRACTICAL_DT / 3 < dt < _PRACTICAL_DT else _rounded(dt)


def _rounded(dt: float) -> float:
    """The greatest round number that is at most a little more."""
    decade = math.floor(math.log10(dt * 1.05))
    return max(step for digits in (1, 2, 2.5, 4, 5) if (step := float(f"{digits}e{decade}")) <= dt * 1.0501)
