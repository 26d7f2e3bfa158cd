"""An expression: arithmetic on named variables, for NumPy columns and JAX tracers alike."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from spade_jax._text import printable, quoted, suggestion
from spade_jax.features import tree
from spade_jax.features.tree import level, parse_tree, split_list

# A term that adds less than this share of the largest one is what rounding left of a zero.
ROUNDING = 1e-10


@dataclass(frozen=True)
class Expression:
    """Parsed arithmetic. Call it on a mapping from names to values.

    Attributes:
        text: As the user wrote it, which serves as its name.
        tree: Its operations.

    >>> parse("m * v^2 / 2").variables
    ('m', 'v')
    """

    text: str
    tree: tree.Node

    def __str__(self) -> str:
        return self.text

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The names it uses, in order of first use."""
        return tree.variables_of(self.tree)

    @cached_property
    def functions(self) -> set[str]:
        """The functions and operators that it applies."""
        return {node.function for node in tree.walk(self.tree) if isinstance(node, tree.Call)}

    @cached_property
    def key(self) -> str:
        """Equal for spellings of one term, such as ``q*p`` and ``p * q``."""
        return tree.canonical(self.tree)

    @cached_property
    def family(self) -> str:
        """The key of the term with whole factors in place of their levels."""

        def whole(leaf: tree.Node) -> tree.Node:
            return level(leaf.column) if isinstance(leaf, tree.Level) else leaf

        return tree.canonical(tree.mapped(self.tree, whole))

    def degree_in(self, name: str) -> float | None:
        """The d for which this is ``name**d`` times something without ``name``, if any.

        >>> [parse(text).degree_in("v") for text in ("sin(q)", "(1 - q^2) * v", "v * abs(v)")]
        [0.0, 1.0, None]
        """
        return tree.degree_in(self.tree, name)

    def require_variables(self, known: Sequence[str], kind: str = "variable") -> None:
        """Refuse a name that is not among the known ones."""
        of_rows = [
            node.name for node in tree.walk(self.tree) if isinstance(node, tree.Level | tree.Series)
        ]
        for name in self.variables:
            if name not in known and name in of_rows:
                raise ValueError(
                    f"{quoted(self.text)} needs a table's rows, so it cannot be a term of a field. "
                    "Name it as a state or an input, as in 'theta = unwrap(angle)'."
                )
            if name not in known:
                raise ValueError(
                    f"Unknown {kind} {quoted(name)} in {quoted(self.text)}. "
                    + suggestion(name, known)
                )
        self.require_plain_pi(known, kind)

    def require_plain_pi(self, known: Sequence[str], kind: str) -> None:
        """Refuse a bare ``pi`` where a variable has that name, as inflation often does."""
        if "pi" in known and tree.Number(np.pi, "pi") in tree.walk(self.tree):
            raise ValueError(
                f"In {quoted(self.text)}, pi could be the constant or the {kind} of that name. "
                f"Write `pi` in backticks for the {kind}, or {np.pi} for the constant."
            )

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """The value on NumPy or JAX arrays, unchecked. Without variables it is a float."""
        with np.errstate(all="ignore"):
            return tree.evaluate(self.tree, values)

    def on_rows(
        self,
        columns: Mapping[str, Float[np.ndarray, " rows"]],
        rows: int,
        locate: Callable[[int], str] = "row {}".format,
    ) -> Float[np.ndarray, " rows"]:
        """One float64 value a row: NaN where a cell it uses is missing, and otherwise finite.

        ``locate`` words the place of a row, given its position, for the error message.
        """
        result = np.array(np.broadcast_to(self(columns), rows), dtype=np.float64)
        missing = np.zeros(rows, dtype=bool)
        for name in self.variables:
            missing |= np.isnan(columns[name])
        result[missing] = np.nan
        undefined = np.flatnonzero(~np.isfinite(result) & ~missing)
        if undefined.size:
            cells = {name: float(columns[name][undefined[0]]) for name in self.variables}
            others = f" (and {undefined.size - 1:,} more)" if undefined.size > 1 else ""
            raise ValueError(
                f"{quoted(self.text)} has no finite value at {locate(int(undefined[0]))}{others}: "
                f"{self._fault(cells)}. Correct or remove such rows, or change the expression."
            )
        return result

    def _fault(self, cells: Mapping[str, float]) -> str:
        """Word the innermost operation that is not finite, and the cells that feed it."""
        with np.errstate(all="ignore"):
            nodes = tree.walk(self.tree)
            node = next((n for n in nodes if not np.isfinite(tree.evaluate(n, cells))), self.tree)
            arguments = [f"{tree.evaluate(n, cells):g}" for n in getattr(node, "arguments", ())]
        causes = " and ".join(
            f"column {quoted(name)} is {cells[name]:g}" for name in tree.variables_of(node)
        )
        if not isinstance(node, tree.Call):
            return causes
        if node.function in tree.OPERATORS:
            return f"{causes}, which gives {f' {node.function} '.join(arguments)}"
        return f"{causes}, which gives {node.function}({', '.join(arguments)})"


def parse(text: str | Expression) -> Expression:
    """Parse arithmetic on names. Backticks quote odd names; ``^`` and ``**`` are both powers.

    Args:
        text: The arithmetic, which cannot run code.

    Returns:
        The ``Expression``.

    >>> energy = parse("`dry mass` * v^2 / 2")
    >>> energy.variables
    ('dry mass', 'v')
    >>> energy({"dry mass": np.array([1.0, 2.0]), "v": np.array([3.0, 4.0])})
    array([ 4.5, 16. ])
    """
    if isinstance(text, Expression):
        return text
    root = parse_tree(str(text))
    return Expression(printable(" ".join(str(text).split())), root)


def parse_terms(terms: str | Iterable[str | Expression]) -> tuple[Expression, ...]:
    """Parse a list of terms, or one text with commas between them. Repeats are refused."""
    by_key: dict[str, Expression] = {}
    for term in map(parse, split_list(terms) if isinstance(terms, str) else terms):
        if term.key in by_key:
            raise ValueError(
                f"The terms {quoted(by_key[term.key].text)} and {quoted(term.text)} are the same. "
                "Drop one of them."
            )
        by_key[term.key] = term
    if not by_key:
        raise ValueError("There are no terms. Give at least one, as in '1, x, log(y)'.")
    return tuple(by_key.values())


def find_term(term: str | Expression, terms: Sequence[Expression]) -> int:
    """The position of a term, however it is spaced or its factors are ordered."""
    term = parse(term)
    for position, candidate in enumerate(terms):
        if candidate.key == term.key:
            return position
    remedy = suggestion(term.text, map(str, terms))
    if len(terms) == 1 and "+" in terms[0].text:  # a formula in the manner of R
        remedy = f"{quoted(terms[0].text)} is a single term. Separate terms with commas."
    raise ValueError(f"{quoted(term.text)} is not one of the terms. {remedy}")


def formula(
    coefficients: Float[np.ndarray, " terms"],
    terms: Sequence[Expression],
    sizes: Float[np.ndarray, " terms"],
) -> str:
    """A sum of terms as text that ``parse`` reads back, given how large each is on the data.

    >>> formula(np.array([2, -1, 0.5, 1e-17]), parse_terms("1, q, q - p, p"), np.ones(4))
    '2 - q + 0.5*(q - p)'
    """
    shares, parts = abs(coefficients) * sizes, []
    for value, term, share in zip(coefficients, terms, shares, strict=True):
        if share > ROUNDING * shares.max():
            number = f"{abs(value):.6g}"
            product = "*".join(text for text in (number, factor(term)) if text != "1") or "1"
            parts.append(f"{'-' if value < 0 else '+'} {product}")
    text = " ".join(parts) or "+ 0"
    return text[2:] if text[0] == "+" else f"-{text[2:]}"


def factor(term: Expression) -> str:
    """The term's text, in brackets if it needs them in a product."""
    is_sum = isinstance(term.tree, tree.Call) and term.tree.function in ("+", "-")
    return f"({term.text})" if is_sum or term.text.startswith("-") else term.text
