"""Trials that use the libraries of JAX's ecosystem, against plain ``jit(vmap)``."""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix
import pytest
from flax import nnx
from jax import lax
from numpy.testing import assert_allclose

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.kernels.internals import fingerprint, repairs
from spade_jax.montecarlo import Point, Study

pytestmark = [
    pytest.mark.usefixtures("quick_compile"),
    pytest.mark.filterwarnings("ignore:Some replications failed"),
]
TIMES, REPLICATIONS = np.linspace(0, 10, 30), 70


def diffrax_gradient(key, point):
    def end(rate):
        term = diffrax.ODETerm(lambda t, y, _: -rate * y)
        steps = diffrax.PIDController(1e-6, 1e-6)
        return diffrax.diffeqsolve(
            term, diffrax.Bosh3(), 0.0, 1.0, None, 1.0, stepsize_controller=steps
        ).ys[0]

    return {"x": jax.grad(end)(mc.uniform(key))}


def decay_fit(key, **options):
    y = 2 * np.exp(-0.5 * TIMES) + 0.1 * mc.normal(key, (30,))
    solver = optimistix.LevenbergMarquardt(1e-4, 1e-4)
    return optimistix.least_squares(
        lambda p, y: p[0] * jnp.exp(-p[1] * TIMES) - y, solver, jnp.ones(2), y, **options
    )


def optimistix_fit(key, point):
    solution = decay_fit(key, max_steps=9, throw=False)  # too few steps for some
    return {"x": solution.value[1], "status": solution.result}


def lineax_solves(key, point):
    X = mc.normal(key, (9, 4))
    gram = lineax.MatrixLinearOperator(X.T @ X, lineax.positive_semidefinite_tag)
    direct = lineax.linear_solve(lineax.MatrixLinearOperator(X), TIMES[:9], lineax.QR())
    iterated = lineax.linear_solve(gram, X[0], lineax.CG(1e-10, 1e-10))
    return {"x": direct.value[0] + iterated.value[0], "status": iterated.result}


def flax_training(key, point):
    x = mc.normal(key, (8, 3))
    graph, start = nnx.split(nnx.Linear(3, 1, param_dtype=float, rngs=nnx.Rngs(key)))
    adam = optax.adam(0.1)

    def loss(weights):
        return jnp.mean((jnp.tanh(nnx.merge(graph, weights)(x)) - x[:, :1]) ** 2)

    def step(state):
        count, weights, moments = state
        changes, moments = adam.update(jax.grad(loss)(weights), moments)
        return count + 1, optax.apply_updates(weights, changes), moments

    def goes_on(state):
        return (state[0] < 30) & (loss(state[1]) > 0.3)

    return {"x": loss(lax.while_loop(goes_on, step, (0, start, adam.init(start)))[1])}


def in_plain_jax(trial):
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), REPLICATIONS)
        outputs = jax.device_get(jax.jit(jax.vmap(lambda key: trial(key, Point({}))))(keys))
    (codes,) = jax.tree.leaves(outputs.get("status", 0))
    return np.where(codes == 0, outputs["x"], np.nan)


@pytest.mark.parametrize("trial", [diffrax_gradient, optimistix_fit, lineax_solves, flax_training])
@pytest.mark.slow
def test_a_stored_run_gives_what_plain_jax_gives_and_extends(trial, tmp_path):
    sj.run(trial, tmp_path, replications=10, keep=True, figures=False)
    results = sj.run(trial, tmp_path, replications=REPLICATIONS, figures=False)
    expected = in_plain_jax(trial)
    assert_allclose(results.sample()["x"], expected, 1e-6)
    if trial is optimistix_fit:
        assert 0 < results.failures["failed"].item() == np.isnan(expected).sum() < REPLICATIONS


@pytest.mark.slow
def test_a_solver_that_raises_keeps_its_message_and_gets_a_remedy():
    with pytest.raises(ValueError, match=r"(?s)maximum number of steps.*throw=False") as caught:
        sj.run(lambda key, _: {"x": decay_fit(key, max_steps=2).value[1]}, replications=4)
    assert len(str(caught.value).splitlines()) < 6


def halvings(key, point):
    start = mc.uniform(key), 0
    return {"x": lax.while_loop(lambda s: s[0] > 0.01, lambda s: (s[0] / 2, s[1] + 1), start)[1]}


def refuse(*_):
    raise NotImplementedError


def test_a_stand_in_that_fails_leaves_the_trial_to_jax(monkeypatch):
    monkeypatch.setattr(repairs, "queued_loop", refuse)
    assert_allclose(sj.sample(halvings, replications=REPLICATIONS)["x"], in_plain_jax(halvings))


def test_a_trace_that_cannot_be_read_leaves_the_code_and_the_version_to_decide(
    monkeypatch, tmp_path
):
    monkeypatch.setattr(fingerprint, "_parts", refuse)
    rare = np.array([1e-9])

    def trial(key, point):
        return {"x": mc.uniform(key) + (mc.uniform(key) < rare[0])}

    study = Study(trial, version="1")
    sj.run(study, tmp_path, replications=10, figures=False)
    assert sj.run(study, tmp_path, replications=20, figures=False).record["resumed_from"] == 10
    rare[0] = 2e-9
    with pytest.raises(ValueError, match="the study has changed"):
        sj.run(study, tmp_path, replications=30, figures=False)


def test_a_status_that_holds_no_numbers_gets_a_remedy():
    with pytest.raises(ValueError, match=r"(?s)status is of the type str.*0 on success"):
        sj.run(lambda key, _: {"x": mc.normal(key), "status": "fine"})
