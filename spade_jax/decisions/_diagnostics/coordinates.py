"""Is a law of energy rejected for friction, or only for the coordinates that it was stated in?"""

from collections.abc import Iterator
from functools import lru_cache
from typing import cast

import numpy as np
from scipy import special

from spade_jax._text import Objection
from spade_jax.decisions._regression.problem import Problem
from spade_jax.decisions._regression.testing import Test, run_test
from spade_jax.kernels import Decision, NoVerdictError, Prior
from spade_jax.kernels.deciding.uncertainty import Uncertainty
from spade_jax.kernels.priors.interface import AnyPrior
from spade_jax.priors.accelerations import coefficients_of
from spade_jax.priors.fields import Origin
from spade_jax.priors.hypothesis import Hypothesis

# The law must fail this clearly beyond the looser one, or slight friction could be at fault.
BEYOND = 1e-3
# Past this many coefficients, the fit under lossless is too slow to make unasked.
LARGEST_UNASKED = 200
CAUSES = {
    "lossless": "The states may be in another order than positions and then momenta, the masses "
    "may differ, a magnetic force may act, or forces may lack their reactions.",
    "time-reversible": "The velocities may not be the momenta, as when the masses differ or a "
    "mass depends on position. This needs motion in both directions, since drag as v**2 in one "
    "direction looks reversible too.",
}


def coordinate_cautions(problem: Problem, test: Test, level: float, one_way: bool) -> list[str]:
    """What to say of a rejected ``hamiltonian``, ``port-hamiltonian`` or ``lossless``.

    If a velocity runs ``one_way``, the data cannot show that the motion is reversible.
    """
    origin = getattr(test.given.prior, "origin", None)
    if origin is None or (own := test.decision).p_value >= level:
        return []
    for name, other in _kept(problem, origin, level, one_way):
        both = own
        looser = _law(origin, name)
        if (
            isinstance(looser, Prior)
            and name == "time-reversible"
            and isinstance(test.given.prior, Prior)
        ):
            both = _decided(problem, test.given.prior.named(None) & looser, level) or own
        extra = [d.df_num * d.f_statistic for d in (both, other)]
        if special.chdtrc(max(both.df_num - other.df_num, 1), max(extra[0] - extra[1], 0)) < BEYOND:
            return [
                Objection(
                    f"The cause of the rejection of {origin.law} is the coordinates and not "
                    f"friction: the prior {name} is not rejected (p = {other.p_value:.2g}). "
                    f"{CAUSES[name]} To ask about friction, use the prior {name}."
                )
            ]
    if (
        origin.law == "lossless"
        or len(origin.basis.states) < 4
        or not _breaks_a_coupling(problem, test, origin)
    ):
        return []
    return [
        Objection(
            f"The law {origin.law} takes the states as positions and then momenta, as if all "
            "masses were equal, and that may add to its rejection. Put the positions first and "
            f"give the masses, as in '{origin.law}(1, 2.5)', or use the prior lossless."
        )
    ]


def _kept(
    problem: Problem, origin: Origin, level: float, one_way: bool
) -> Iterator[tuple[str, Decision]]:
    """The looser laws without friction that the data do not reject. Each keeps volumes."""
    names = [] if one_way else ["time-reversible"]
    if (
        origin.law != "lossless"
        and len(origin.basis.states) > 2
        and len(problem.origin) <= LARGEST_UNASKED
    ):
        volumes = _decided(problem, _law(origin, "divergence-free"), BEYOND * level)
        names = ["lossless"] * (volumes is not None and not volumes.rejected) + names
    for name in names:
        if (
            found := _decided(problem, _law(origin, name), level)
        ) is not None and not found.rejected:
            yield name, found


@lru_cache(maxsize=16)
def _law(origin: Origin, name: str) -> AnyPrior | None:
    try:
        return Hypothesis.from_text(name, coefficients_of(origin.basis, origin.order)).prior
    except ValueError:  # it cannot be stated on these terms
        return None


def _decided(problem: Problem, prior: AnyPrior | None, level: float) -> Decision | None:
    try:
        return (
            None
            if prior is None
            else run_test(problem, Hypothesis.from_prior(prior), level).decision
        )
    except NoVerdictError:
        return None


def _breaks_a_coupling(problem: Problem, test: Test, origin: Origin) -> bool:
    """Whether an equation clearly fails that holds no damping, and so could hold other masses."""
    rows = test.law.rows
    gaps = abs(rows @ (test.parts.free + problem.origin) - test.law.target)
    broken = gaps > -special.ndtri(BEYOND) * np.linalg.norm(
        rows @ cast(Uncertainty, test.errors[0]).root, axis=1
    )
    volumes = _law(origin, "divergence-free")
    damping = (
        volumes.constraints.any(axis=0)
        if isinstance(volumes, Prior)
        else np.zeros(rows.shape[1], bool)
    )
    return bool(
        np.any(broken & (np.count_nonzero(rows, axis=1) > 1) & ~rows[:, damping].any(axis=1))
    )
