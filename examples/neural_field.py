"""Learn a flow with networks, test whether it is free of divergence, and draw the result."""

import jax
import numpy as np
from matplotlib.figure import Figure

import spade_jax as sj

NOISE = 0.15


def flow(x: np.ndarray, leak: float) -> np.ndarray:
    """A vortex, which loses fluid at its centre if it has a leak."""
    strength = 2 * np.exp(-np.sum(x**2, axis=1, keepdims=True) / 2)
    return strength * (x[:, ::-1] * [-1, 1] - leak * x)


rng = np.random.default_rng(0)
x, fresh = rng.uniform(-2, 2, (2, 500, 2))
fields, errors = {}, {}
for leak in 0.0, 0.2:
    measured = flow(x, leak) + NOISE * rng.normal(size=x.shape)
    fields[leak] = field = sj.nn.fit_field(jax.random.key(0), x, measured, "divergence-free")
    errors[leak] = np.sqrt(np.mean((field(fresh) - flow(fresh, leak)) ** 2))
    print(f"Leak {leak}: error {errors[leak]:.3f} at fresh states.\n{field}\n")

figure, axis = Figure(figsize=(9, 4), layout="constrained"), np.linspace(-2, 2, 60)
grid = np.stack(np.meshgrid(axis, axis), axis=-1)
for panel, (leak, field) in zip(figure.subplots(1, 2), fields.items(), strict=True):
    slopes = jax.jit(jax.vmap(jax.vmap(jax.jacfwd(field))))(grid)
    divergence = np.trace(slopes, axis1=2, axis2=3)
    colours = panel.pcolormesh(axis, axis, divergence, cmap="RdBu_r", vmin=-1, vmax=1)
    panel.streamplot(axis, axis, *np.moveaxis(np.asarray(field(grid)), -1, 0), 0.6, 0.7, "black")
    verdict = "rejected" if field.rejected else "not rejected"
    panel.set(title=f"Leak {leak}: {verdict}, p = {field.p_value:.1g}", xlabel="x", ylabel="y")
    panel.set(aspect=1, xlim=(-2, 2), ylim=(-2, 2))
figure.colorbar(colours, ax=figure.axes, label="divergence of SPADE's estimate")
figure.savefig("neural_field.png", dpi=110)
