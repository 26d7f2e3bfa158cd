"""Gradients through the kernel and the head, and a large batch on all cores."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from timing import Job, Options, clock, heading, one_core, repeated, show

import spade_jax as sj

# Rows, terms, constraints, and the problems in a batch.
SIZES = [(80, 16, 10, 1500), (200, 6, 3, 1500), (400, 36, 20, 150), (1000, 128, 40, 1)]
# Rows, features, outputs, and the problems in a batch.
HEADS = [(256, 16, 3, 32), (64, 8, 3, 256), (2000, 32, 3, 1)]
Fit = Callable[[jax.Array, jax.Array], Any]


def contestants(rows: int, size: int, count: int) -> tuple[Fit, Fit]:
    """SPADE's estimate under ``count`` constraints: by the kernel, and in plain ``jnp.linalg``."""
    normals = _normals(size, count)
    prior, critical = sj.Prior.from_constraints(normals), stats.f.isf(0.05, count, rows - size)

    def plain(Phi: jax.Array, z: jax.Array) -> jax.Array:
        factor = jnp.linalg.cholesky(Phi.T @ Phi), True
        solved = jax.scipy.linalg.cho_solve(factor, jnp.column_stack([Phi.T @ z, normals.T]))
        free, directions = solved[:, 0], solved[:, 1:]
        multipliers = jnp.linalg.solve(normals @ directions, normals @ free)
        f = multipliers @ (normals @ free) / jnp.sum((z - Phi @ free) ** 2) * (rows - size) / count
        return free - directions @ multipliers / jnp.where(f > critical, f, 1)

    return lambda Phi, z: sj.kernels.spade(Phi, z, prior).theta, plain


def gradient(fit: Fit) -> Fit:
    """The gradient of the fit's squared length, in the design and the response."""
    return jax.grad(lambda Phi, z: jnp.sum(fit(Phi, z) ** 2), (0, 1))


def gradients(options: Options) -> None:
    """The kernel's gradient in ``Phi`` and ``z``, for each problem, beside plain JAX."""
    firsts = ["First call, s", "First call, plain JAX, s"]
    heading(["Rows × terms", "Value, µs", "Gradient, µs", "Plain JAX, µs", "Ratio", *firsts])
    ratios = []
    with jax.enable_x64(True), one_core():
        # The first program of a process also pays for starting the compiler.
        jax.jit(jax.grad(lambda x: jnp.linalg.solve(x, x).sum()))(np.eye(2))
        for rows, size, count, batch in SIZES:
            given = _problems(rows, size, count, batch, options.device)
            ours, plain = contestants(rows, size, count)
            calls = [_call(f, given) for f in (ours, gradient(ours), gradient(plain))]
            first = [_seconds(call) for call in calls[1:]]
            for own, theirs in zip(calls[1](), calls[2](), strict=True):
                np.testing.assert_allclose(own, theirs, atol=1e-10)
            times = options.microseconds(*(repeated(call, batch) for call in calls))
            ratios.append(times[2] / times[1])
            show(f"{rows:,} × {size}", *times, ratios[-1], *first)
    show("Geometric mean", "", "", "", statistics.geometric_mean(ratios), "", "")


def head(options: Options) -> None:
    """A float32 batch through ``SpadeHead``, whose outputs must sum to zero, for each problem."""
    heading(["Rows × features", "Outputs", "Forward, µs", "Gradient, µs", "Gradient / forward"])
    rng = np.random.default_rng(0)

    def loss(layer: sj.nn.SpadeHead, features: jax.Array, targets: jax.Array) -> jax.Array:
        return jnp.sum(jax.vmap(layer)(features, targets)[0] ** 2)

    with one_core():
        for rows, size, outputs, batch in HEADS:
            layer = sj.nn.SpadeHead(sj.Prior.from_constraints(np.tile(np.eye(size), outputs)))
            arrays = [rng.standard_normal((batch, rows, n), np.float32) for n in (size, outputs)]
            given, forward = _placed(arrays, options.device), partial(loss, layer)
            calls = [_call(f, given, mapped=False) for f in (forward, jax.grad(forward))]
            times = options.microseconds(*(repeated(call, batch) for call in calls))
            show(f"{rows:,} × {size}", outputs, *times, times[1] / times[0])


def cores(options: Options) -> None:
    """``jit(vmap(kernels.spade))`` on a batch of 100 MB, for each problem."""
    heading(["Job", "One core, µs", "All cores, µs", "Ratio"])
    with jax.enable_x64(True):
        for rows, size, count, _ in SIZES[:3]:
            batch = 10**8 // (8 * rows * size)
            given, fit = (
                _problems(rows, size, count, batch, "cpu"),
                contestants(rows, size, count)[0],
            )
            for title, function in ("Value", fit), ("Gradient", gradient(fit)):
                job = repeated(_call(function, given), batch)
                one, every = options.microseconds(partial(_on_one_core, job), job)
                show(f"{title}, {rows} × {size}", one, every, one / every)


def _normals(size: int, count: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).standard_normal((size, count))).Q.T


def _problems(rows: int, size: int, count: int, batch: int, device: str | None) -> Any:
    """Problems whose truth breaks the prior, so that the gradient passes through the shrinkage."""
    rng = np.random.default_rng(1)
    Phi, truth = rng.standard_normal((batch, rows, size)), 8 / rows**0.5 * _normals(size, count)[0]
    return _placed([Phi, Phi @ truth + rng.standard_normal((batch, rows))], device)


def _placed(arrays: list[np.ndarray], device: str | None) -> Any:
    return jax.device_put(arrays, jax.devices(device)[0])


def _call(function: Fit, given: Any, mapped: bool = True) -> Callable[[], Any]:
    compiled = jax.jit(jax.vmap(function) if mapped else function)
    return lambda: jax.block_until_ready(compiled(*given))


def _seconds(call: Callable[[], object]) -> float:
    start = clock()
    call()
    return clock() - start


def _on_one_core(job: Job, count: int) -> float:
    with one_core():
        return job(count)
