"""Rates of the reaction A <-> B -> C, in which B is not measured. Does B ever turn back into A?"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import spade_jax as sj

jax.config.update("jax_enable_x64", True)


def amounts(rates: dict[str, jax.Array], t: np.ndarray) -> jax.Array:
    """The amounts of A and of C at these times, starting from pure A."""

    def change(_: jax.Array, state: jax.Array, args: None) -> jax.Array:
        a, b, _ = state
        first, second = rates["forward"] * a - rates["back"] * b, rates["onward"] * b
        return jnp.array([-first, first - second, second])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        t0=0.0,
        t1=t[-1],
        dt0=None,
        y0=jnp.array([1.0, 0.0, 0.0]),
        saveat=diffrax.SaveAt(ts=t),
        stepsize_controller=diffrax.PIDController(rtol=1e-9, atol=1e-11),
        adjoint=diffrax.ForwardMode(),  # the quickest way to a Jacobian
        throw=False,  # rates at which the solver fails are then passed over
    )
    return solution.ys[:, ::2]


t, rng = np.linspace(0.25, 10, 40), np.random.default_rng(0)
truth = {"forward": 1.0, "back": 0.1, "onward": 0.4}
measured = np.asarray(amounts(truth, t)) + 0.01 * rng.normal(size=(len(t), 2))
start = {"forward": 0.5, "back": 0.2, "onward": 1.0}
result = sj.fit_model(amounts, t, measured, start, "back = 0")
print(result)
