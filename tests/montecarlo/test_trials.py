"""The engine against a plain Python loop over replications and grid points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from jax import lax
from jax.scipy import optimize
from numpy.testing import assert_allclose

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.montecarlo import Point

GRID, REPLICATIONS = [0.5, 2.0, 3.0], 70  # more than one block, and not a whole number of them


def loop_that_stops_by_the_grid(key, point):
    def step(state):
        return state[0] + 1, state[1] + jax.random.normal(jax.random.fold_in(key, state[0]), (2,))

    steps, place = lax.while_loop(lambda s: s[1] @ s[1] < point.x**2, step, (0, jnp.zeros(2)))
    total = lax.fori_loop(0, (2 * point.x).astype(int), lambda i, total: total + i * place, place)
    return {"steps": steps, "total": total[0]}


def branches(key, point):
    x = mc.normal(key, (3,))
    sign = lax.cond(x[0] > point.x - 2, jnp.sum, jnp.prod, x)
    return {"cond": sign, "switch": lax.switch(point.x.astype(int), [jnp.min, jnp.max, jnp.std], x)}


def optimiser(key, point):
    centre = mc.normal(key, (2,))

    def loss(x):
        return jnp.sum((x - centre) ** 2) + point.x * jnp.sum(x**2)

    return {"x": optimize.minimize(loss, jnp.zeros(2), method="BFGS").x[0]}


def linear_algebra(key, point):
    X = mc.normal(key, (9, 4))
    A = X.T @ X + point.x * jnp.eye(4)
    own_batch = jax.vmap(lambda row: jnp.linalg.cholesky(A + jnp.outer(row, row))[-1, -1])(X)
    return {
        "solve": jnp.linalg.solve(A, X[0])[0],
        "slope": jax.grad(lambda A: jnp.linalg.slogdet(A)[1])(A)[0, 0],
        "eigh": jnp.linalg.eigvalsh(A)[0],
        "lstsq": jnp.linalg.lstsq(X + point.x, X[:, 0])[0][1],
        "qr": abs(jnp.linalg.qr(A).Q[1, 1]),
        "in a loop": lax.scan(lambda v, _: (jnp.linalg.solve(A, v), None), X[1], length=2)[0][0],
        "own batch": own_batch.mean(),
        "fft": jnp.fft.rfft(A.ravel())[1].real,
    }


def sorting_and_resampling(key, point):
    draw_key, resample_key, order_key = mc.split(key, 3)
    x = mc.student_t(draw_key, 2 + point.x, (11,))
    medians = jnp.median(x[mc.integers(resample_key, (5, 11), 0, 11)], axis=1)
    return {
        "quantile": jnp.quantile(medians, point.x / 4),
        "shuffled": jnp.argsort(x)[mc.permutation(order_key, 11)[0]],
        "gamma": mc.gamma(order_key, point.x),
        "chosen": jax.random.choice(order_key, x, p=jax.nn.softmax(point.x * x)),
    }


def gradient_through_the_kernel(key, point):
    Phi, noise = mc.gaussian_rows(key, 12, 3)
    prior = sj.Prior.from_constraints([1, -1, 0])

    def first(delta):
        fit = sj.kernels.spade(Phi, delta * Phi[:, 0] + noise, prior)
        return fit.theta[0], fit

    slope, fit = jax.grad(first, has_aux=True)(point.x)
    return {"slope": slope, "p_value": fit.p_value, "status": fit.status}


def flax_model(key, point):
    layer = nnx.Linear(3, 1, param_dtype=float, rngs=nnx.Rngs(key))
    x = mc.normal(key, (8, 3))
    gradient = nnx.grad(lambda model: jnp.mean((model(x) - point.x) ** 2))(layer)
    nnx.update(layer, jax.tree.map(lambda w, g: w - 0.1 * g, nnx.state(layer), gradient))
    return {"output": layer(x).sum()}


def mutable_refs(key, point):
    total = jax.new_ref(jnp.zeros(3))

    def add(i, _):
        total[i] += point.x * mc.normal(jax.random.fold_in(key, i))

    lax.fori_loop(0, 3, add, None)
    return {"total": total[...].sum()}


def callback_in_float64(key, point):
    def host(x, count):
        return 1e9 * (x - 1), np.exp(1j * x), count + 2**40

    x = 1 + 1e-9 * point.x * mc.normal(key)  # float32 would round this to 1
    shapes = [jax.ShapeDtypeStruct((), kind) for kind in (np.float64, np.complex128, np.int64)]
    real, turned, count = jax.pure_callback(host, shapes, x, jnp.int64(3), vmap_method="sequential")
    return {"real": real, "turned": 1e9 * (turned.imag - np.sin(1)), "count": count % 1000}


def failures(key, point):
    x = mc.normal(key)
    return {"root": jnp.sqrt(x + point.x), "endless": 1 / (x > 0), "status": x > point.x}


TRIALS = [
    *(loop_that_stops_by_the_grid, branches, optimiser, linear_algebra, sorting_and_resampling),
    *(gradient_through_the_kernel, flax_model, mutable_refs, callback_in_float64, failures),
]


def looped(trial):
    """Each result, with a row per grid point and a column per replication."""
    # Outside the engine, a callback gets float64 only if every thread is set to it.
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    try:
        one = jax.jit(lambda key, x: trial(key, Point({"x": x})))
        keys = jax.random.split(jax.random.key(3), REPLICATIONS)
        outputs = [jax.device_get(one(key, np.float64(x))) for x in GRID for key in keys]
    finally:
        jax.config.update("jax_enable_x64", before)
    failed = np.array([output.pop("status", 0) != 0 for output in outputs])
    values = {name: np.array([output[name] for output in outputs], float) for name in outputs[0]}
    return {
        name: np.where(failed | ~np.isfinite(numbers), np.nan, numbers).reshape(len(GRID), -1)
        for name, numbers in values.items()
    }


@pytest.mark.filterwarnings("ignore:Some replications failed")
@pytest.mark.parametrize("trial", TRIALS)
@pytest.mark.slow
def test_a_run_and_a_sample_give_what_a_loop_gives(trial, quick_compile):
    keys = {"grid": {"x": GRID}, "replications": REPLICATIONS, "seed": 3}
    results, table = sj.run(trial, **keys), sj.sample(trial, **keys)
    for name, expected in looped(trial).items():
        assert_allclose(table[name], expected.ravel(), 1e-6, 1e-6, err_msg=name)
        rows, n = results.select(name), np.isfinite(expected).sum(axis=1)
        assert rows["n"].tolist() == n.tolist()
        assert_allclose(rows["mean"], np.nanmean(expected, axis=1), 1e-6, 1e-6, err_msg=name)
        assert_allclose(rows["se"], np.nanstd(expected, axis=1, ddof=1) / n**0.5, 1e-6, 1e-6)


def solves(key, point):
    designs = [mc.normal(part, (60, 30)) for part in mc.split(key)]
    grams = [X.T @ X + point.x * jnp.eye(30) for X in designs]
    return {
        "solves": sum(jnp.linalg.solve(gram, gram[0])[0] for gram in grams) / 2,
        "transforms": sum(jnp.fft.fft2(gram).real[0, 0] / gram.sum() for gram in grams) / 2,
    }


def large_callbacks(key, point):
    def host(x):
        return np.asarray(jnp.mean(jnp.asarray(x) ** 2, axis=-1) > 0, float)

    def call(part):
        x = point.x + mc.normal(part, (4000,))
        return jax.pure_callback(host, x[0], x, vmap_method="expand_dims")

    return {name: call(part) for name, part in zip("ab", mc.split(key), strict=True)}


@pytest.mark.timeout(120)
@pytest.mark.filterwarnings("ignore:No result varied")
@pytest.mark.parametrize("trial", [solves, large_callbacks])
@pytest.mark.slow
def test_operations_that_wait_for_other_threads_do_not_hang(trial):
    grid = {"x": np.linspace(0.1, 2, 21)}
    assert_allclose(sj.run(trial, grid=grid, replications=1000, workers=8).table["mean"], 1)


def test_two_callbacks_of_one_shape_stay_apart():
    def trial_of(factor):
        def trial(key, point):
            x = mc.uniform(key)
            return {"x": jax.pure_callback(lambda x: factor * x, x, x, vmap_method="expand_dims")}

        return trial

    once, twice = (sj.run(trial_of(k), replications=100).table["mean"][0] for k in (1, 2))
    assert twice == pytest.approx(2 * once)
