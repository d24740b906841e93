"""The pieces of a funnel's proof, each against exact or dense evaluation: the set, a knot, and the linearisation."""

import math

import mpmath
import numpy as np
import pytest
import torch

import ncp_torch as ncp
from ncp_torch.certify.funnel.certifier import ball_shapes
from ncp_torch.certify.funnel.ellipsotope import Ellipsotope
from ncp_torch.certify.funnel.knot import Knot, _clip_chord, with_input
from ncp_torch.certify.funnel.linearisation import SetLinearisation
from ncp_torch.certify.intervals.spectral import largest_eigenvalue
from ncp_torch.symbolic import expr
from ncp_torch.symbolic.program import Program
from ncp_torch.symbolic.trace import trace

exact = np.vectorize(mpmath.mpf, otypes=[object])


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(80):
        yield


def evaluated(outputs, names, values):
    return Program(names, outputs)(np.array(values, float)[:, None])[:, 0]


def random_set(rng, dim, size=1.0, thin=1.0):
    """The centre, the generators and a positive definite shape. All but one direction is scaled by `thin`."""
    scales = size * np.r_[1, np.full(dim - 1, thin)]
    root = rng.normal(size=(dim, dim)) * scales
    shape = root @ root.T
    return rng.normal(size=dim), rng.normal(size=(dim, dim)) * scales, shape + 1e-14 * np.diag(np.diag(shape))


def entries(center, generators, shape):
    return np.r_[center, generators.ravel(), shape[np.triu_indices(len(shape))]]


def parts(values, rows, columns):
    center, generators, triangle = np.split(values, [rows, rows + rows * columns])
    shape = np.zeros((rows, rows))
    shape[np.triu_indices(rows)] = triangle
    return center, generators.reshape(rows, columns), shape + np.triu(shape, 1).T


def support(generators, shape, direction):
    direction = exact(direction)
    return np.abs(direction @ exact(generators)).sum() + mpmath.sqrt(direction @ exact(shape) @ direction)


def offsets_in(rng, generators, shape, count):
    """Half of them are extreme in both summands."""
    cube, ball = rng.uniform(-1, 1, (count, generators.shape[1])), rng.normal(size=(count, len(shape)))
    ball /= np.linalg.norm(ball, axis=1, keepdims=True)
    cube[::2] = np.sign(cube[::2])
    ball[1::2] *= rng.uniform(size=(count // 2, 1))
    return cube @ generators.T + ball @ np.linalg.cholesky(shape).T


@pytest.mark.parametrize(("size", "thin"), [(1, 1), (1, 1e-9), (1e-100, 1), (1e20, 1e-5)])
def test_support_and_extent_bound_the_exact_ones_closely(size, thin):
    rng, shape, direction = np.random.default_rng(0), Ellipsotope.variables(3, 3), expr.vector("a", 3)
    for _ in range(10):
        center, generators, square = random_set(rng, 3, size, thin)
        # Along the thinnest direction, terms cancel.
        along = np.linalg.eigh(square)[1][:, 0]
        found = evaluated(
            [shape.support(direction), *shape.extent],
            shape.entries() + direction,
            [*entries(center, generators, square), *along],
        )
        for bound, a in zip(found, [along, *np.eye(3)], strict=True):
            assert 0 <= bound - support(generators, square, a) <= 2e-6 * size


@pytest.mark.parametrize("thin", [1, 1e-9])
def test_a_mapped_ellipsoid_holds_the_exact_image(thin):
    rng, shape, linear = np.random.default_rng(1), Ellipsotope.variables(3, 3), expr.matrix("map", 4, 3)
    outputs = shape.mapped(linear, [expr.ZERO] * 4).entries()
    for _ in range(10):
        before, matrix = random_set(rng, 3, 1, thin), rng.normal(size=(4, 3))
        found = evaluated(outputs, shape.entries() + expr.flat(linear), [*entries(*before), *matrix.ravel()])
        _, generators, square = parts(found, 4, 3)
        excess = exact(square) - exact(matrix) @ exact(before[2]) @ exact(matrix).T
        assert 0 < min(mpmath.eigsy(mpmath.matrix(excess.tolist()))[0]) < 1e-9
        np.testing.assert_allclose(generators, matrix @ before[1], atol=1e-13)


@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.parametrize("length", [0, 1e-40, 1e-3, 1e6])
def test_a_sum_with_segments_holds_both_summands(length, uncertain):
    rng, shape, segments = np.random.default_rng(2), Ellipsotope.variables(3, 3), expr.matrix("segment", 2, 3)
    before, added = random_set(rng, 3), length * rng.normal(size=(2, 3))
    weight = [[expr.lift(entry) for entry in row] for row in np.eye(3).tolist()]
    found = evaluated(
        shape.plus(segments, shape.gauge(shape.extent, weight, uncertain)).entries(),
        shape.entries() + expr.flat(segments),
        [*entries(*before), *added.ravel()],
    )
    _, generators, square = parts(found, 3, 3)
    for a in rng.normal(size=(100, 3)):
        assert support(generators, square, a) >= support(np.c_[before[1], added.T], before[2], a)
    assert np.trace(square) < 10 * (np.trace(before[2]) + (added**2).sum())


def test_the_norm_bound_holds_over_the_set():
    rng, shape, weight = np.random.default_rng(3), Ellipsotope.variables(3, 3), expr.matrix("weight", 3, 3)
    bound = shape.norm_bound(weight, [expr.ONE] * 3)
    for size in (1e-6, 0.1, 1, 100):
        (center, *spread), matrix = random_set(rng, 3, size), rng.normal(size=(3, 3))
        found = evaluated([bound], shape.entries() + expr.flat(weight), [*entries(center, *spread), *matrix.ravel()])
        most = np.linalg.norm((center - 1 + offsets_in(rng, *spread, 4000)) @ matrix.T, axis=1).max()
        assert most <= found[0] <= 1.5 * most


@pytest.mark.parametrize("spectrum", [[1, 1, 1, 1], [1, 0, 0, 0], [1e40, 1, 1, 0], [3e-90, 2e-90, 1e-90, 0]])
def test_the_largest_eigenvalue_is_bounded_closely(spectrum):
    turn, names = np.linalg.qr(np.random.default_rng(4).normal(size=(4, 4)))[0], expr.symmetric("a", 4)
    matrix = (turn * spectrum) @ turn.T
    found = evaluated([largest_eigenvalue(names)], expr.triangle(names), matrix[np.triu_indices(4)])[0]
    assert 1 - 1e-14 <= found / max(spectrum) <= 1.1


@pytest.mark.parametrize("skew", [1, 1e-8])
def test_the_ellipsoid_of_a_ball_holds_it(skew):
    weight = np.array([[1, 1], [1, 1 + skew]]) * [1e3, 1e-3]
    image = exact(weight) @ exact(ball_shapes(weight, np.array([0.3]))[0]) @ exact(weight).T
    assert min(mpmath.eigsy(mpmath.matrix(image.tolist()))[0]) >= mpmath.mpf(0.3) ** 2


@pytest.mark.parametrize("middle", [-1e9, -3, -1, 0.1, 2, 2.1, 7])
@pytest.mark.parametrize("radius", [1e-120, 1e-9, 0.7, 5, 1e12])
def test_the_chord_of_a_clip_holds_it_at_ends_and_kinks(middle, radius):
    names = expr.vector("a", 2)
    value, slope, rest = exact(evaluated(_clip_chord(*names, -1.0, 2.0), names, [middle, radius]))
    middle, radius = exact([middle, radius])
    points = [t for t in (-radius, -1 - middle, 2 - middle, radius) if abs(t) <= radius]
    missed = max(abs(min(max(middle + t, -1), 2) - value - slope * t) for t in points)
    assert 0 <= slope <= 1
    assert missed <= rest <= missed + 1e-12 * (1 + abs(middle) + radius)


def knot_of(before, signal, reference, gains, error):
    shape, knot = Ellipsotope.variables(2, 2), Knot.variables(2, 1)
    joint, unwrapped = with_input(shape, knot, ncp.Box([-1], [2]), np.array([2 * math.pi, 0]), np.array(error))
    found = evaluated(
        [*joint.entries(), unwrapped], shape.entries() + knot.entries(), [*entries(*before), signal, *reference, *gains]
    )
    return parts(found[:-1], 3, 3), found[-1]


@pytest.mark.parametrize("turns", [0, 1, -9])
@pytest.mark.parametrize("signal", [-4, -1, 0.5, 2])
def test_the_joint_set_holds_every_state_with_its_clipped_input(signal, turns):
    rng, error, gains = np.random.default_rng(5), [0.02, 0.05], np.array([-2.0, 0.7])
    before = random_set(rng, 2, 0.15)
    reference = before[0] + [0.3 + turns * 2 * math.pi, -0.2]
    (center, generators, shape), unwrapped = knot_of(before, signal, reference, gains, error)
    states = before[0] + offsets_in(rng, *before[1:], 2000)
    offsets = states + error * rng.choice([-1, 1], states.shape) - reference + [turns * 2 * math.pi, 0]
    points = np.c_[states, (signal + offsets @ gains).clip(-1, 2)] - center
    assert unwrapped == 1
    for a in [np.r_[-gains, 1], *np.eye(3), *rng.normal(size=(50, 3))]:
        assert np.abs(points @ a).max() <= support(generators, shape, a)


@pytest.mark.parametrize(("gain", "error", "proved"), [(1, 0, 1), (1, 0.05, 0), (1e-300, 0.05, 0), (0, 0.05, 1)])
def test_an_angle_that_is_read_must_stay_off_its_seam(gain, error, proved):
    before = np.array([3.0, 0]), 0.1 * np.eye(2), 1e-30 * np.eye(2)
    assert knot_of(before, 0, [0, 0], [gain, 1], [error, 0])[1] == proved


MODELS = {
    "products": lambda a, b: (a + b) * (a - b) * b + (a - b) ** 2,
    "waves": lambda a, b: (3 * a - b).sin() * b.cos() + torch.sinc(a + b),
    "saturating": lambda a, b: (4 * (a + b)).tanh() + (a - b).atan() + (a * b).erf(),
    "powers": lambda a, b: (a + b) ** 3 + (a - b) ** 4 + (1 + a * a) ** -1.5 + (0.3 * a).exp(),
    "domains": lambda a, b: (a + b + 2).log() + (a - b + 2).sqrt() + 1 / (b + 2) + (0.3 * a).asin() + (0.4 * b).tan(),
    "kinks": lambda a, b: (a - b).abs() * b + torch.maximum(a, 2 * b) + (a + b).clamp(-0.3, 0.5) ** 2,
    "friction": lambda a, b: (a - b).sign() * (1 + (-a * a).exp()),
    "guarded": lambda a, b: torch.where(a + b > 0.5, b / (a + b) + (a + b).log(), a),
    "roots": lambda a, b: torch.where(a > b, (3 * (a - b)).sqrt(), -((b - a) ** 0.3)) + a.relu() ** 1.5,
    "stairs": lambda a, b: (a + b).floor().exp() + (2 * a - b) % 1.3 + (a > b).to(a.dtype).add(1).log(),
    "angles": lambda a, b: torch.atan2(a + b, a - b) + torch.atan2((3 * a).sin(), (3 * a).cos()),
}


def forms_on(model, sets, motion):
    """Per set, for the level form and the tilted one: value, two slopes, error, and the ends of the range."""
    names, shape = expr.vector("x", 2), Ellipsotope.variables(2, 2)
    outputs = trace(lambda x: model(*x.unbind(-1))[:, None], [torch.ones(2, 2, dtype=torch.float64)], [names])
    domain = SetLinearisation(names, shape.center, shape, [expr.lift(m) for m in motion])
    forms = domain(outputs) + domain.tilted(outputs, [expr.lift(0.01)] * 2)
    rows = [[f.value, *f.slopes, f.error, domain.range(f).low, domain.range(f).high] for f in forms]
    return Program(shape.entries(), expr.flat(rows))(np.array([entries(*s) for s in sets]).T).T.reshape(-1, 2, 6)


@pytest.mark.parametrize("name", MODELS)
def test_forms_hold_on_the_whole_set(name):
    rng, motion, finite = np.random.default_rng(6), np.array([1e-3, 2e-3]), 0
    sets = [random_set(rng, 2, size, thin) for size in (1e-3, 0.03, 0.2, 1) for thin in (1, 1e-3) for _ in range(12)]
    for (center, *spread), forms in zip(sets, forms_on(MODELS[name], sets, motion), strict=True):
        offsets = offsets_in(rng, *spread, 1000) + motion * rng.choice([-1, 1], (1000, 2))
        values = MODELS[name](*torch.from_numpy(center + offsets).T).numpy()
        for value, *slopes, error, low, high in forms[np.isfinite(forms).all(-1)]:
            finite += 1
            assert np.abs(values - value - offsets @ slopes).max() <= error + 1e-15  # for this line's own rounding
            assert low <= values.min() <= values.max() <= high
    assert finite >= len(sets)


def test_a_sum_keeps_its_range_on_a_thin_set():
    thin = np.zeros(2), np.array([[1, 1e-3], [-1, 1e-3]]), 1e-20 * np.eye(2)
    assert (forms_on(lambda a, b: (a + b).exp() * (a + b), [thin], [0, 0])[..., 3] < 1e-5).all()


@pytest.mark.parametrize(
    "model",
    [
        lambda a, b: (a - b).log().tanh(),
        lambda a, b: (a - b).sqrt().floor().exp(),
        lambda a, b: ((a - b).log() > 0).to(a.dtype).exp(),
        lambda a, b: torch.where(a > 0, 1 / (a - b), b).atan(),
        lambda a, b: torch.minimum(a, (2 * (a - b)).tan()),
    ],
)
def test_a_set_that_leaves_a_domain_has_no_form(model):
    across = np.zeros(2), np.eye(2), 1e-4 * np.eye(2)
    assert not np.isfinite(forms_on(model, [across], [0, 0])[..., 3]).any()
