"""``spade-jax plot``: draw stored results again."""

from pathlib import Path


def plot(folder: Path, /) -> None:
    """Draw stored results again without simulating: one run, or all that reproduce wrote.

    Parameters
    ----------
    folder
        The folder that run or reproduce wrote.
    """
    from spade_jax import reproduction, simulate
    from spade_jax.studies import PAPER

    if reproduction.is_reproduction(folder):
        paths = reproduction.report(folder)
        paths += [path for name in PAPER for path in simulate.plot(folder / name)]
    else:
        paths = simulate.plot(folder)
    print(*paths, sep="\n")
