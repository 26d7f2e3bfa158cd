"""``spade-jax plot``: draw stored results again."""

from pathlib import Path


def plot(folder: Path, /) -> None:
    """Draw the figures of a stored run again, without simulating.

    Parameters
    ----------
    folder
        The folder that run or reproduce wrote.
    """
    from spade_jax import simulate

    print(*simulate.plot(folder), sep="\n")
