"""Laws of a field as linear equations on the coefficients.

A law's defect is linear in the coefficients, and must vanish on every field. So it is evaluated on
random periodic fields, where derivatives are exact and nothing flows through an edge.
"""

import math
import re
from collections.abc import Callable, Mapping
from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from spade_jax._text import listed, near_miss, quoted
from spade_jax.decisions.names import Names, checked_hypothesis
from spade_jax.dynamics._pde.grid import Grid
from spade_jax.dynamics._pde.terms import Library, Orders, parse_term, with_brackets_named
from spade_jax.features import Basis, Expression, tree
from spade_jax.kernels import Prior
from spade_jax.priors.equations import Coefficients
from spade_jax.priors.hypothesis import Hypothesis, PriorLike
from spade_jax.priors.text import joined, read_parts

# The points along each axis of a random field, in one and in two dimensions.
POINTS = {1: 1024, 2: 64}
# Singular values under the first are rounding. Any up to the second leave the law in doubt.
ROUNDING, DOUBT = 1e-9, 1e-6
COMPARED_POINTS = 16
DIGITS = 7
_NAMED = re.compile(r"(?P<name>[A-Za-z][\w -]*?)\s*(?:\((?P<arguments>[^=<>]*)\))?")

State = dict[str, np.ndarray]  # each field, and at second order its rate of change


class Defect(NamedTuple):
    """How far a law fails on some fields, with a column for each coefficient and a constant."""

    rows: Float[np.ndarray, "k columns"]
    sizes: Float[np.ndarray, " columns"]  # before anything cancelled
    errors: Float[np.ndarray, "k columns"]  # of quadrature


class FieldLaw(NamedTuple):
    """A prior on the coefficients, and what each named law in it means."""

    hypothesis: Hypothesis
    meanings: tuple[str, ...] = ()


def law_of(prior: PriorLike, grid: Grid, library: Library) -> FieldLaw:
    """The law that a prior, or a list of named laws and equations, states about these terms."""
    names = coefficient_names(library)
    if not isinstance(prior, str):
        return FieldLaw(checked_hypothesis(prior, names))
    laws, meanings, equations = [], [], []
    for item in tree.split_list(prior):
        named = _NAMED.fullmatch(item)
        if named is None or named["name"].lower() == "absent":
            equations.append(with_brackets_named(item))
            continue
        arguments = [parse_term(text) for text in tree.split_list(named["arguments"] or "")]
        defect, meaning = _builder(named["name"])(library, arguments)
        laws.append(_prior_of(defect, grid, library, item))
        meanings.append(meaning)
    coefficients = _coefficients(library)
    if not laws:
        written = Hypothesis.from_text(", ".join(equations), coefficients)
        return FieldLaw(
            written._replace(texts=tuple(text.replace("`", "") for text in written.texts))
        )
    parts = read_parts(", ".join(equations), coefficients) if equations else []
    whole = joined([reduce(and_, laws), *parts], coefficients)
    return FieldLaw(Hypothesis.from_prior(whole), tuple(meanings))


def coefficient_names(library: Library) -> Names:
    """The terms themselves for one field, and names such as ``v[u_x]`` for several."""
    return Names.of(library.terms, library.fields if len(library.fields) > 1 else ())


class RandomFields:
    """Smooth periodic fields with values in given ranges, and the terms on them."""

    def __init__(self, grid: Grid, library: Library, ranges: Float[np.ndarray, "fields 2"]) -> None:
        self.library, self.ranges, self.rng = library, ranges, np.random.default_rng(0)
        self.time_step, *steps = map(abs, grid.steps)
        points = POINTS[len(steps)]
        modes = np.fft.fftfreq(points, 1 / points)
        self.modes = np.array(np.meshgrid(*[modes] * len(steps), indexing="ij"))
        self.is_slow = abs(self.modes).max(axis=0) <= 2
        self.modes[self.modes == -points // 2] = 0  # the fastest mode has no slope on the grid
        # A period of some tens of the grid's steps keeps the terms near their sizes in the data.
        self.wavenumbers = self.modes / (10 * math.prod(steps) ** (1 / len(steps)))

    def draw(self) -> State:
        state = {}
        for name, (low, high) in zip(self.library.fields, self.ranges, strict=True):
            wave, rate = self._wave(), self._wave()
            ends = low + (high - low) * self.rng.uniform([0, 0.7], [0.3, 1])
            state[name] = np.interp(wave, [wave.min(), wave.max()], ends)
            if self.library.order == 2:
                state[f"{name}_t"] = rate / np.ptp(rate) * (high - low) / (10 * self.time_step)
        return state

    def derivative(
        self, field: np.ndarray, orders: Orders, turn: np.ndarray | None = None
    ) -> np.ndarray:
        """A derivative in space, along axes that the matrix ``turn`` has turned."""
        field = np.broadcast_to(field, self.modes.shape[1:])
        if not any(orders[1:]):
            return field
        waves = self.wavenumbers if turn is None else np.tensordot(turn, self.wavenumbers, 1)
        symbol = math.prod((1j * k) ** order for k, order in zip(waves, orders[1:], strict=True))
        spectrum = np.fft.fftn(field)
        # A high derivative would magnify the rounding errors in the fast modes.
        spectrum[abs(spectrum) < 1e-13 * abs(spectrum).max()] = 0
        return np.fft.ifftn(symbol * spectrum).real

    def terms(self, state: State, turn: np.ndarray | None = None) -> Float[np.ndarray, "terms n"]:
        rates = {name: state.get(f"{name}_t", 0.0) for name in self.library.fields}
        terms = []
        for pieces in self.library.pieces:
            parts = (
                self.derivative(
                    _change(function, state, rates) if orders[0] else function(state), orders, turn
                )
                for function, orders in pieces
            )
            terms.append(np.ravel(sum(parts, next(parts))))
        return np.array(terms)

    def _wave(self) -> np.ndarray:
        real, imaginary = self.rng.normal(size=(2, *self.is_slow.shape))
        return np.fft.ifftn(self.is_slow * (real + 1j * imaginary)).real


Defects = Callable[[RandomFields], Defect]


def _conserved(library: Library, densities: list[Expression]) -> tuple[Defects, str]:
    """The rate of change of a density's integral is zero."""
    if len(densities) != 1:
        example = library.fields[0] + ("_t" if library.order == 2 else "")
        raise ValueError(f"Name one density, as in 'conserved({example})'.")
    (density,) = densities
    variables = {name: _derivative_of_field(name, library) for name in density.variables}

    def defect(fields: RandomFields) -> Defect:
        state = fields.draw()
        values = {
            name: fields.derivative(state[f"{field}_t" if orders[0] else field], orders)
            for name, (field, orders) in variables.items()
        }
        terms, count = fields.terms(state), len(library.terms)
        parts = np.zeros((len(library.fields) * count + 1, terms.shape[1]))
        sizes = np.zeros(len(parts))
        for name, (field, orders) in variables.items():
            slope = _change(density, values, {name: np.ptp(values[name])}) / np.ptp(values[name])
            # The derivatives in space go onto the slope by parts.
            weight = (-1) ** sum(orders[1:]) * fields.derivative(slope, orders).ravel()
            if orders[0] < library.order - 1:
                columns, rates = slice(-1, None), state[f"{field}_t"].reshape(1, -1)
            else:
                first = library.fields.index(field) * count
                columns, rates = slice(first, first + count), terms
            parts[columns] += weight * rates
            sizes[columns] += _rms(weight * rates)
        on_grid = parts.reshape(len(parts), *fields.is_slow.shape)
        thinned = on_grid[..., ::2, ::2] if on_grid.ndim == 3 else on_grid[..., ::2]
        means, rough = parts.mean(axis=1), thinned.reshape(len(parts), -1).mean(axis=1)
        return Defect(means[None], sizes, (means - rough)[None])

    meaning = (
        f"Conservation of {density} means that the equation only moves it from place to place, "
        "whatever flows through the grid's edges. Its total on the grid may still change."
    )
    return defect, meaning


def _mirror(library: Library, arguments: list[Expression]) -> tuple[Defects, str]:
    """The equation is the same after some axes and fields change sign."""
    flipped, field = [argument.text for argument in arguments], library.fields[0]
    if {*flipped} - {*library.axes, *library.fields} or not {*flipped} & {*library.axes}:
        axis = library.axes[1]
        raise ValueError(
            f"Say which axis and which fields change sign in the mirror: 'mirror({axis})' if "
            f"{field} is a scalar such as a density, or 'mirror({axis}, {field})' if it is a "
            "velocity along that axis."
        )
    axes = np.where(np.isin(library.axes, flipped), -1, 1)
    fields = np.where(np.isin(library.fields, flipped), -1, 1)
    defect = _symmetry(library, np.diag(axes[1:]), np.diag(fields), time_sign=axes[0])
    changes = ", ".join(f"{name} to -{name}" for name in flipped)
    return defect, f"The mirror takes {changes}, and leaves the rest as it is."


def _isotropic(library: Library, arguments: list[Expression]) -> tuple[Defects, str]:
    """The equation is the same after a turn of one radian, and so after any turn."""
    vector = [argument.text for argument in arguments]
    if len(library.axes) != 3:
        raise ValueError("Isotropy needs two axes of space. Along one, use 'mirror(x)'.")
    if vector and not len(vector) == len({*vector} & {*library.fields}) == 2:
        raise ValueError(
            "Write 'isotropic' if the fields are scalars, or name the two that are a vector's "
            "components, as in 'isotropic(u, v)'."
        )
    turn = np.array([[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]])
    mixing = np.eye(len(library.fields))
    meaning = "Isotropy means that the equation is the same along axes at any angle"
    if not vector:
        return _symmetry(library, turn, mixing), f"{meaning}, with each field as a scalar."
    places = [library.fields.index(name) for name in vector]
    mixing[np.ix_(places, places)] = turn
    return _symmetry(library, turn, mixing), f"{meaning}, with ({', '.join(vector)}) as a vector."


def _galilean(library: Library, velocity: list[Expression]) -> tuple[Defects, str]:
    """Adding a constant to the velocity only carries the fields along at that speed."""
    dimensions = len(library.axes) - 1
    if not velocity and len(library.fields) == 1:
        velocity = [parse_term(library.fields[0])]
    names = [name for part in velocity for name in part.variables]
    if (
        library.order != 1
        or not len(names) == len(velocity) == len({*names} & {*library.fields}) == dimensions
        or any(part.degree_in(name) != 1 for part, name in zip(velocity, names, strict=True))
    ):
        raise ValueError(
            "Galilean invariance needs equations of first order, and the velocity along each axis "
            "of space as a multiple of a field: 'galilean(u)', 'galilean(6*u)' or 'galilean(u, v)'."
        )

    def defect(fields: RandomFields) -> Defect:
        state = fields.draw()
        moved, carried = dict(state), np.zeros((len(library.fields), *fields.modes.shape[1:]))
        for axis, (part, name) in enumerate(zip(velocity, names, strict=True), start=1):
            shift = fields.rng.uniform(-0.2, 0.2) * np.ptp(state[name])
            moved[name] = state[name] + shift
            orders = tuple(int(other == axis) for other in range(len(library.axes)))
            slopes = [fields.derivative(state[field], orders) for field in library.fields]
            carried += part({name: float(shift)}) * np.array(slopes)
        same = np.eye(len(library.fields))
        constant = carried.reshape(len(same), -1)
        return _difference(same, fields.terms(moved), same, fields.terms(state), constant)

    meaning = (
        "Galilean invariance means that the equation is the same for an observer in steady "
        f"motion, with {' and '.join(map(str, velocity))} as the velocity."
    )
    return defect, meaning


LAWS = {"conserved": _conserved, "mirror": _mirror, "galilean": _galilean, "isotropic": _isotropic}


def _builder(name: str) -> Callable[[Library, list[Expression]], tuple[Defects, str]]:
    if name.lower() not in LAWS:
        raise ValueError(
            f"No law of a field is called {quoted(name)}.{near_miss(name, LAWS)}\nThe laws are "
            f"{listed([*LAWS, 'absent'])}, as in 'conserved(u^2)', and equations between "
            "coefficients, such as '[u_xx] = 0.1'."
        )
    return LAWS[name.lower()]


def _symmetry(
    library: Library, turn: np.ndarray, mixing: np.ndarray, time_sign: int = 1
) -> Defects:
    """The terms of the mixed fields along turned axes, less the mixture of the terms."""

    def defect(fields: RandomFields) -> Defect:
        state = fields.draw()
        mixed: State = {}
        for order, suffix in enumerate(["", "_t"][: library.order]):
            names = [name + suffix for name in library.fields]
            values = np.tensordot(time_sign**order * mixing, [state[name] for name in names], 1)
            mixed |= dict(zip(names, values, strict=True))
        after, before = fields.terms(mixed, turn), fields.terms(state)
        constant = np.zeros((len(mixing), before.shape[1]))
        rate_mixing = time_sign**library.order * mixing
        return _difference(np.eye(len(mixing)), after, rate_mixing, before, constant)

    return defect


def _difference(
    same: np.ndarray,
    after: np.ndarray,
    mixing: np.ndarray,
    before: np.ndarray,
    constant: np.ndarray,
) -> Defect:
    """``same @ C @ after - mixing @ C @ before + constant`` at a few points, for coefficients C."""
    points = np.linspace(0, after.shape[1] - 1, COMPARED_POINTS, endpoint=False).astype(int)
    change = np.kron(same, after[:, points].T) - np.kron(mixing, before[:, points].T)
    sizes = np.append(np.tile(_rms(after) + _rms(before), len(same)), _rms(constant.ravel()))
    rows = np.column_stack([change, constant[:, points].ravel()])
    return Defect(rows, sizes, np.zeros_like(rows))


def _prior_of(defect: Defects, grid: Grid, library: Library, text: str) -> Prior:
    """The equations under which a defect vanishes, reduced so that a person can read them."""
    _require_no_coordinates(library, text)
    system, sizes, errors = _sampled_defects(defect, grid, library, text)
    _, singular, directions = np.linalg.svd(system / sizes, full_matrices=False)
    # A term with a kink is not integrated exactly.
    rounding = max(ROUNDING, float(np.linalg.norm(errors / sizes, 2)))
    doubt = max(DOUBT, 5 * rounding)
    if doubt > 0.1 or ((singular > rounding) & (singular < doubt)).any():
        raise ValueError(
            f"Cannot tell what {quoted(text)} asks of these terms, since one is not smooth or some "
            "are nearly alike. State the law as equations between coefficients."
        )
    rows = directions[singular > rounding]
    if len(rows) and np.linalg.matrix_rank(rows[:, :-1], doubt) < len(rows):
        remedy = "Add the term that it needs, such as u*u_x for Galilean invariance."
        if library.order == 2:
            remedy = "At second order a density needs u_t, as in 'conserved(u_t^2 + u_x^2)'."
        raise ValueError(f"No equation with these terms obeys {quoted(text)}. {remedy}")
    if len(rows):
        pivots = np.sort(linalg.qr(rows[:, :-1], pivoting=True)[2][: len(rows)])
        rows = np.linalg.solve(rows[:, pivots], rows)
        rows = np.where(abs(rows) > doubt, rows, 0) * sizes / sizes[pivots, None]
        rows = np.vectorize(lambda weight: float(f"{weight:.{DIGITS}e}"))(rows)
    names = coefficient_names(library).coefficients
    return Prior.from_constraints(rows[:, :-1], 0.0 - rows[:, -1], names=names)


def _require_no_coordinates(library: Library, text: str) -> None:
    for term in library.expressions:
        used = set(term.variables)
        for function, _ in filter(None, map(library.derivative, term.variables)):
            used |= set(function.variables)
        if not used.isdisjoint(library.axes):
            raise ValueError(
                f"The law {quoted(text)} is for an equation that is the same everywhere, but the "
                f"term {quoted(term.text)} uses a coordinate. State the law as equations between "
                "coefficients, such as '[u] = 0'."
            )


def _sampled_defects(defect: Defects, grid: Grid, library: Library, text: str) -> Defect:
    """The defect on many random fields, whose values stay where the terms are defined."""
    flat = grid.values.reshape(len(grid.fields), -1)
    measured = np.quantile(flat, [0.01, 0.99], axis=1).T
    # Over a narrow range far from zero, the powers of a field are too much alike.
    middle = measured.mean(axis=1, keepdims=True)
    wide = np.sort(np.hstack([measured, middle / 2, 3 * middle / 2]))[:, [0, -1]]
    columns = len(grid.fields) * len(library.terms) + 1
    for ranges in wide, measured:
        fields = RandomFields(grid, library, ranges)
        defects: list[Defect] = []
        with np.errstate(all="ignore"):
            while len(defects) < 4 or len(defects) * len(defects[0].rows) < 2 * columns + 8:
                defects.append(defect(fields))
        rows, sizes, errors = (np.vstack(parts) for parts in zip(*defects, strict=True))
        if np.isfinite(rows).all():
            return Defect(rows, np.where(sizes.any(axis=0), sizes.max(axis=0), 1), errors)
    raise ValueError(
        f"The law {quoted(text)} takes a term or a density where it has no value, as a change of "
        "sign does to log(u). Change the law or the terms."
    )


def _coefficients(library: Library) -> Coefficients:
    if len(library.fields) == 1:
        return Coefficients(library.expressions)
    used = dict.fromkeys(name for term in library.expressions for name in term.variables)
    others = tuple(name for name in used if name not in library.fields)
    return Coefficients(Basis(library.fields, library.expressions, others))


def _derivative_of_field(name: str, library: Library) -> tuple[str, Orders]:
    function, orders = library.derivative(name) or (name, (0,) * len(library.axes))
    if str(function) not in library.fields or orders[0] >= library.order:
        raise ValueError(
            f"A density cannot use {quoted(name)}. It may use the fields and their derivatives in "
            "space, and at second order their rates of change too."
        )
    return str(function), orders


def _change(
    function: Callable[[Mapping[str, np.ndarray]], np.ndarray],
    values: State,
    direction: Mapping[str, np.ndarray | float],
) -> np.ndarray:
    """A function's derivative in a direction, by central differences of fourth order."""
    reach = max(np.max(np.abs(direction[name])) / np.ptp(values[name]) for name in direction)
    step = 1e-4 / reach

    def at(multiple: int) -> np.ndarray:
        moved = {name: values[name] + multiple * step * direction[name] for name in direction}
        return function(values | moved)

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(values**2, axis=-1))
