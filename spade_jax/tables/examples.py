"""The simulated tables that ship with the package, each called ``example:NAME``."""

from pathlib import Path

from spade_jax._text import listed

PREFIX = "example:"
FOLDER = Path(__file__).parents[1] / "example_data"


def located(path: Path) -> Path:
    """The file that a name stands for. A user's own file of that name comes first."""
    if not str(path).startswith(PREFIX) or path.exists():
        return path
    examples = {PREFIX + file.stem: file for file in sorted(FOLDER.glob("*.csv"))}
    if str(path) not in examples:
        raise ValueError(f"There is no such example. Choose from {listed(list(examples))}.")
    return examples[str(path)]
