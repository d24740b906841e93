"""The catalogue against independent accounts: point-mass mechanics, invariants, known figures and Gymnasium."""

import inspect
import math
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from scipy.optimize import fsolve
from scipy.spatial.transform import Rotation

from ncp_torch.cli import load_experiment, load_system
from ncp_torch.systems import catalogue
from ncp_torch.systems.catalogue.costs import pendulum_v1_cost

CONF = Path(__file__).parents[2] / "conf"
SYSTEMS = sorted(path.stem for path in CONF.glob("system/*.yaml"))


def draw(*shape, seed=0):
    return 4 * torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64) - 2


def rate_of(quantity, x, derivative):
    """Along the flow, for a batch of states."""
    x = x.clone().requires_grad_()
    return (torch.autograd.grad(quantity(*x.T).sum(), x)[0] * derivative).sum(-1)


@pytest.mark.parametrize("name", SYSTEMS)
def test_each_system_has_a_true_equilibrium_units_a_trace_and_an_experiment(name):
    system = load_system(name)
    assert np.abs(system.evaluate(system.x_star, system.u_star)).max() < 1e-12
    assert all(label.endswith(")") for label in system.state_names + system.input_names)
    assert len(system.graph().outputs) == system.state_dim
    experiments = {"cartpole_point_mass": "cartpole_two_stage", "centred_bicycle": "maze"}
    assert load_experiment(experiments.get(name, name)).system.name == name


@pytest.mark.parametrize("name", catalogue.__all__)
def test_each_function_has_a_file_that_spells_out_its_defaults(name):
    function, system = getattr(catalogue, name), load_system(name)
    x, u = map(torch.tensor, system.samples(5))
    p = [] if system.parameters is None else [torch.tensor(system.parameter_samples(5))]
    assert torch.equal(system(x, u, *p), function(x, u, *p))
    assert all(f"{argument}: " in function.__doc__ for argument in inspect.signature(function).parameters)


def point(x=0.0, y=0.0, z=0.0):
    return torch.stack([torch.as_tensor(entry, dtype=torch.float64) for entry in (x, y, z)])


def tilted(angle):
    return point(x=angle.sin(), z=angle.cos())


def body(mass, inertia, center, direction):
    """Two points with the mass and the inertia of a thin body."""
    return [(mass / 2, center + side * math.sqrt(inertia / mass) * direction) for side in (-1, 1)]


def forces_needed(points, position, velocity, acceleration, gravity):
    """By d'Alembert's principle, the generalised forces that this motion takes."""
    masses = torch.tensor([mass for mass, _ in points(position)], dtype=torch.float64)

    def places(q):
        return torch.stack([place for _, place in points(q)])

    path = torch.func.jacrev(torch.func.jacrev(lambda t: places(position + velocity * t + acceleration * t**2 / 2)))
    pushes = masses[:, None] * (path(torch.zeros((), dtype=torch.float64)) + point(z=gravity))
    return torch.einsum("pc,pcq->q", pushes, torch.func.jacrev(places)(position))


def pendulum_points(q):
    return body(1.3, 0.2, 0.7 * tilted(q[0]), tilted(q[0]))


def cartpole_points(q):
    return [(1.3, point(q[0])), *body(0.4, 0.4 * 1.4**2 / 12, point(q[0]) + 0.7 * tilted(q[1]), tilted(q[1]))]


def bob_points(q):
    return [(1.3, point(q[0])), (0.4, point(q[0]) + 0.7 * tilted(q[1]))]


def link_points(q):
    upper, lower = tilted(q[0]), tilted(q[1])
    return body(1.3, 1.3 * 0.6**2 / 12, 0.3 * upper, upper) + body(
        0.4, 0.4 * 1.4**2 / 12, 0.6 * upper + 0.7 * lower, lower
    )


def furuta_points(q):
    arm, ahead = point(q[0].cos(), q[0].sin()), point(-q[0].sin(), q[0].cos())
    pole = q[1].sin() * ahead + point(z=q[1].cos())
    return [(0.2, arm), *body(0.4, 0.4 * 1.4**2 / 12, 0.6 * arm + 0.7 * pole, pole)]


def beam_points(q):
    # The ball's spin stores as much energy as 2/5 of its mass would on a level track.
    along = point(x=q[1].cos(), z=q[1].sin())
    return [(0.4, q[0] * along), (0.4 * 2 / 5, point(q[0])), *body(1, 0.2, point(), along)]


def quadrotor_points(q):
    return body(1.3, 0.2, point(x=q[0], z=q[1]), tilted(q[2]))


def rotor_forces(x, u):
    return [-u.sum() * x[2].sin(), u.sum() * x[2].cos(), 0.6 * (u[0] - u[1])]


LINKS = {"masses": (1.3, 0.4), "lengths": (0.6, 1.4), "inertias": None}
MECHANISMS = {  # parameters, the states that are positions, the points, the applied forces
    "pendulum": (
        {"mass": 1.3, "length": 0.7, "inertia": 0.2, "damping": 0.5},
        [0],
        pendulum_points,
        lambda x, u: [u[0] - 0.5 * x[1]],
    ),
    "cartpole": (
        {"cart_mass": 1.3, "pole_mass": 0.4, "half_length": 0.7},
        [0, 2],
        cartpole_points,
        lambda x, u: [u[0], 0],
    ),
    "cartpole_point_mass": (
        {"cart_mass": 1.3, "bob_mass": 0.4, "length": 0.7},
        [0, 1],
        bob_points,
        lambda x, u: [u[0], 0],
    ),
    "two_link_arm": (LINKS, [0, 1], link_points, lambda x, u: [u[0] - u[1], u[1]]),
    "acrobot": (LINKS, [0, 1], link_points, lambda x, u: [-u[0], u[0]]),
    "pendubot": (LINKS, [0, 1], link_points, lambda x, u: [u[0], 0]),
    "furuta_pendulum": (
        {"arm_inertia": 0.2, "arm_length": 0.6, "pole_mass": 0.4, "half_length": 0.7},
        [0, 1],
        furuta_points,
        lambda x, u: [u[0], 0],
    ),
    "ball_and_beam": ({"ball_mass": 0.4, "beam_inertia": 0.2}, [0, 2], beam_points, lambda x, u: [0, u[0]]),
    "quadrotor": ({"mass": 1.3, "arm": 0.6, "inertia": 0.2}, [0, 1, 2], quadrotor_points, rotor_forces),
}


@pytest.mark.parametrize("name", MECHANISMS)
def test_mechanisms_move_as_their_point_masses_must(name):
    parameters, positions, points, applied = MECHANISMS[name]
    system = load_system(name)
    rates = [axis for axis in range(system.state_dim) if axis not in positions]
    for x, u in zip(draw(3, system.state_dim), draw(3, system.input_dim, seed=1), strict=True):
        change = getattr(catalogue, name)(x, u, gravity=3.7, **parameters)
        assert torch.equal(change[positions], x[rates])
        needed = forces_needed(points, x[positions], x[rates], change[rates], 3.7)
        np.testing.assert_allclose(needed, [float(force) for force in applied(x, u)], atol=1e-10)


@pytest.mark.parametrize(
    ("name", "parameters", "energy", "power"),
    [
        ("double_integrator", {"mass": 3}, lambda p, v: 1.5 * v**2, lambda p, v, u: u * v),
        ("van_der_pol", {"mu": 3}, lambda p, v: (p**2 + v**2) / 2, lambda p, v, u: u * v + 3 * (1 - p**2) * v**2),
        (
            "duffing",
            {"damping": 0.7, "stiffness": 2, "hardening": 4},
            lambda p, v: v**2 / 2 + p**2 + p**4,
            lambda p, v, u: u * v - 0.7 * v**2,
        ),
    ],
)
def test_oscillators_balance_their_energy(name, parameters, energy, power):
    x, u = draw(9, 2), draw(9, 1, seed=1)
    torch.testing.assert_close(rate_of(energy, x, getattr(catalogue, name)(x, u, **parameters)), power(*x.T, u[:, 0]))


def test_the_quadrotor_in_space_obeys_newton_and_euler():
    own = {"mass": 1.3, "arm": 0.6, "tilt_inertia": 0.2, "yaw_inertia": 0.35, "torque_per_thrust": 0.1, "gravity": 3.7}
    inertia, rotors = np.array([0.2, 0.2, 0.35]), 0.6 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    for x, u in zip(0.6 * draw(3, 12), draw(3, 4, seed=1), strict=True):
        change, x, u = catalogue.quadrotor_3d(x, u, **own).numpy(), x.numpy(), u.numpy()
        before, now, after = (Rotation.from_euler("xyz", x[3:6] + h * change[3:6]) for h in (-1e-6, 0, 1e-6))
        torque = np.cross(rotors, u[:, None] * [0, 0, 1]).sum(0) + np.r_[0, 0, 0.1 * u @ [1, -1, 1, -1]]
        np.testing.assert_array_equal(change[:3], x[6:9])
        np.testing.assert_allclose((before.inv() * after).as_rotvec() / 2e-6, x[9:], atol=1e-7)
        np.testing.assert_allclose(1.3 * (change[6:9] + np.r_[0, 0, 3.7]), now.apply([0, 0, u.sum()]), atol=1e-12)
        np.testing.assert_allclose(inertia * change[9:] + np.cross(x[9:], inertia * x[9:]), torque, atol=1e-12)


LEVEL = math.pi / 2
WEIGHT = 0.486 * 9.81
BY_HAND = {  # input bounds, periodic states, a state with its input, and the derivative there
    "cartpole_track": ((-10, 10), [2], [0, 1, 0, 0], [4.1], [1, 4, 0, -6]),
    "cartpole_uncertain": ((-10, 10), [2], [0, 1, 0, 0], [4.1], [1, 4, 0, -6]),
    "quadrotor_wall": ((0, 9.81), [2], [0, 0, LEVEL, 1, 2, 3], [3, 1], [1, 2, 3, -4, -9.81, 40]),
    "maze": ((-0.9, 0.9), [2], [0, 0, LEVEL], [0.8, math.atan(0.5)], [-0.2, 0.8, 0.4]),
    "pendulum_uncertain": ((-4, 4), [0], [LEVEL, 4], [2], [4, 15 + 6]),
    # The change over a step, divided by the step.
    "pendulum_v1": ((-2, 2), [0], [LEVEL, 4], [2], [4 + 21 * 0.05, 15 + 6]),
    "pendulum_swingup": ((-2, 2), [0], [LEVEL, 4], [2], [4, 15 + 6]),
    # A level pole falls at 3 g / (4 l), and its whirl pulls the cart with m l w^2.
    "cartpole_balance": ((-10, 10), [2], [0, 1, LEVEL, 2], [2], [1, 2.2 / 1.1, 2, 14.715]),
    "cartpole_swingup": ((-10, 10), [2], [0, 1, 0, 0], [4.1], [1, 4, 0, -6]),
    "cartpole_two_stage": ((-30, 30), [1], [0, LEVEL, 1, 2], [4], [1, 2, 4.4 / 1.1, 9.81]),
    "quadrotor_flip": ((0, 9.81), [2], [0, 0, LEVEL, 1, 2, 3], [3, 1], [1, 2, 3, -4, -9.81, 40]),
    "quadrotor_agile": (
        (0, 1.25 * 0.486 * 9.81),
        [2],
        [0, 0, 0, 1, 2, 3],
        [WEIGHT, 0],
        [1, 2, 3, 0, 0, WEIGHT / 4 / 0.00383],
    ),
    # At a right angle the mass matrix is diag(2.25, 1.25).
    "acrobot_swingup": ((-10, 10), [0, 1], [LEVEL, 0, 2, 0], [3], [2, 0, (14.7 - 3) / 2.25, (3 + 2) / 1.25]),
    "quadrotor_3d": (
        (0, 0.75 * 0.486 * 9.81),
        [],
        [0] * 9 + [0, 1, 1],
        [0, WEIGHT, 0, 0],
        [0, 0, 0, 0, 1, 1, 0, 0, 0, (0.225 * WEIGHT - 0.0039) / 0.0049, 0, -1.1 / 29 * WEIGHT / 0.0088],
    ),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_the_plants_of_the_feedback_experiments(name):
    (lowest, highest), angles, x, u, change = BY_HAND[name]
    experiment = load_experiment(name)
    system, options = experiment.system, experiment.options
    np.testing.assert_allclose(system.evaluate(np.array(x, float), np.array(u, float)), change, atol=1e-12)
    assert np.abs(system.evaluate(system.x_star, system.u_star)).max() < 1e-12
    assert np.all(system.inputs.lower == lowest) and np.all(system.inputs.upper == highest)
    assert system.periods == dict.fromkeys(angles, 2 * math.pi)
    assert options["feedback"] and all(options[key] is None for key in ("rate", "horizon", "dt", "norm", "epsilon"))


@pytest.mark.parametrize("path", sorted(CONF.glob("experiment/*_feedback.yaml")), ids=lambda path: path.stem)
def test_a_feedback_experiment_sets_only_a_box_and_periods_that_the_plant_has(path):
    written, experiment = yaml.safe_load(path.read_text()), load_experiment(path.stem)
    system = experiment.system
    assert set(written) <= {"defaults", "system", "region", "feedback"} and set(written["region"]) == {"lower", "upper"}
    assert experiment.options["feedback"] and path.stem == f"{system.name}_feedback"
    x, u = system.samples(5)
    for axis, period in system.periods.items():
        turned = x + period * np.eye(system.state_dim)[axis]
        np.testing.assert_allclose(system.evaluate(turned, u), system.evaluate(x, u), atol=1e-9)


def test_the_uncertain_plants_are_the_known_ones_at_each_parameter():
    x, u, p = draw(9, 4), draw(9, 1, seed=1), torch.tensor([1.3, 0.4, 0.7], dtype=torch.float64).expand(9, 3)
    rod = {"mass": 1.3, "length": 0.2, "inertia": 1.3 * 0.4**2 / 12, "gravity": 10}
    cart = {"cart_mass": 1.3, "pole_mass": 0.4, "half_length": 0.7}
    torch.testing.assert_close(
        catalogue.pendulum_uncertain(x[:, :2], u, p[:, :2]), catalogue.pendulum(x[:, :2], u, **rod)
    )
    torch.testing.assert_close(catalogue.cartpole_uncertain(x, u, p), catalogue.cartpole(x, u, **cart))


def test_the_centred_bicycle_is_a_point_on_the_kinematic_one():
    x, u = draw(9, 3), 0.5 * draw(9, 2, seed=1)
    rear, middle = (
        catalogue.kinematic_bicycle(x, u, wheelbase=2),
        catalogue.centred_bicycle(x, u, wheelbase=2, ahead=0.7),
    )
    places = (lambda a, b, h: a + 0.7 * h.cos(), lambda a, b, h: b + 0.7 * h.sin(), lambda a, b, h: h)
    torch.testing.assert_close(torch.stack([rate_of(place, x, rear) for place in places], -1), middle)


def test_predators_and_prey_keep_volterras_invariant_under_a_steady_harvest():
    x, u = draw(9, 2).exp(), torch.full((9, 1), 0.25, dtype=torch.float64)
    change = catalogue.lotka_volterra(x, u, birth=2, predation=3, conversion=5, death=7)
    drift = rate_of(lambda prey, hunters: 5 * prey - 7.25 * prey.log() + 3 * hunters - 2 * hunters.log(), x, change)
    assert drift.abs().max() < 1e-11 < change.abs().min()


def test_an_insulated_tank_only_exchanges_enthalpy_with_its_feed():
    x = torch.tensor([0.5, 350]) + draw(9, 2) * torch.tensor([0.2, 15])

    def enthalpy(concentration, temperature):
        return 5e4 * concentration + 239 * temperature

    change = catalogue.stirred_tank(x, draw(9, 1), cooling=0, dilution=2)
    torch.testing.assert_close(rate_of(enthalpy, x, change), 2 * (enthalpy(1, 350) - enthalpy(*x.T)))


def test_the_tank_has_its_well_known_cold_steady_state_and_a_saddle_at_350_kelvin():
    tank = load_system("stirred_tank")
    cold = fsolve(lambda x: tank.evaluate(x, np.array([300.0])), [0.9, 320])
    np.testing.assert_allclose(cold, [0.87725, 324.475], rtol=1e-5)
    assert np.linalg.det(tank.jacobians()[0]) < 0


@pytest.mark.parametrize(
    ("name", "held", "radius"), [("unicycle", [0.8, 0.4], 2), ("kinematic_bicycle", [0.8, math.atan(0.5)], 2)]
)
def test_steady_steering_drives_a_circle(name, held, radius):
    knots = torch.tensor(held, dtype=torch.float64).expand(50, 1, 2)
    path = load_system(name).flow(torch.zeros(1, 3, dtype=torch.float64), knots, 0.1)[:, 0]
    turned = 0.8 * 0.1 * torch.arange(51) / radius
    circle = torch.stack([radius * turned.sin(), radius * (1 - turned.cos()), turned], -1)
    np.testing.assert_allclose(path, circle, atol=1e-6)


def test_path_tracking_has_the_linearisation_of_its_model():
    a, b = load_system("path_tracking").jacobians()
    np.testing.assert_allclose(np.c_[a, b], [[0, 2, 0], [0, -((2 / 10) ** 2), 2]], atol=1e-8)


def gymnasium_step(name, state, action, **attributes):
    env = pytest.importorskip("gymnasium").make(name).unwrapped
    env.reset(seed=0)
    vars(env).update(attributes, state=np.array(state))
    env.step(action)
    return np.array(env.state, float)


@pytest.mark.parametrize(
    ("name", "environment", "state", "action", "held", "dt", "rates"),
    [
        ("pendulum_gym", "Pendulum-v1", [2.1, -3], np.array([1.5]), 1.5, 0.05, [1]),
        ("cartpole", "CartPole-v1", [0.3, -1, 0.15, 2], 1, 10.0, 0.02, [0, 1, 2, 3]),
        ("mountain_car", "MountainCarContinuous-v0", [-0.8, 0.02], np.array([0.6]), 0.6, 1, [1]),
    ],
)
def test_gymnasiums_euler_step_agrees(name, environment, state, action, held, dt, rates):
    system = load_system(name, *["system.params.gravity=9.8"] * (name == "cartpole"))
    change = (gymnasium_step(environment, state, action) - state) / dt
    np.testing.assert_allclose(system.evaluate(np.array(state), np.array([held]))[rates], change[rates], rtol=1e-5)


@pytest.mark.parametrize("state", [[2.1, -3], [8.0, 7.9], [-3.1, -8]])
def test_pendulum_v1_is_gymnasiums_step_and_reward(state):
    env, experiment = pytest.importorskip("gymnasium").make("Pendulum-v1").unwrapped, load_experiment("pendulum_v1")
    env.reset(seed=0)
    env.state = np.array(state)
    x, u, reward = torch.tensor(env.state), torch.tensor([-1.5]).double(), env.step(np.array([-1.5]))[1]
    np.testing.assert_allclose(experiment.system(x, u), env.state, rtol=1e-12)
    assert experiment.system.dt == env.dt and experiment.options["cost"] is pendulum_v1_cost
    assert float(pendulum_v1_cost(x, u)) == pytest.approx(-reward)


def test_gymnasiums_acrobot_step_agrees():
    def from_upright(state):
        return np.r_[np.cumsum(state[:2]) - math.pi, np.cumsum(state[2:])]

    theirs = ("masses=[1,1]", "lengths=[1,1]", "inertias=[1,1]", "gravity=9.8")
    system, state = load_system("acrobot", *(f"system.params.{value}" for value in theirs)), [0.7, -1.1, 0.5, 1.3]
    end = system.flow(torch.tensor(from_upright(state))[None], torch.ones(1, 1, 1).double(), 0.02)[-1, 0]
    np.testing.assert_allclose(end, from_upright(gymnasium_step("Acrobot-v1", state, 2, dt=0.02)), atol=1e-6)
