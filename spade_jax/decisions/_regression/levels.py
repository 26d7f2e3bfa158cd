"""Which factors of a model are large enough to absorb, and the model that then stands for it."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from spade_jax.decisions._regression.absorption import StandIns, stand_ins
from spade_jax.decisions._regression.least_squares import Rows, require_residual_df, root_weights
from spade_jax.features import Expression, parse, tree
from spade_jax.features.tree import split_list
from spade_jax.priors.equations import COEFFICIENT
from spade_jax.tables import Evaluation
from spade_jax.tables.evaluation import family_name
from spade_jax.tables.table import Positions

_ABSENT = re.compile(r"absent\s*\((.*)\)", re.I | re.S)
_ZERO = re.compile(r"0(\.0*)?")
# A column for each level takes seconds from about here, and minutes at 2,000.
MANY_LEVELS = 500
# A robust covariance gives absorbed levels no errors, so it uses columns for as long as it can.
MANY_ROBUST_LEVELS = 2000
# Beside such a factor, one of this size is absorbed too.
SEVERAL_LEVELS = 50
STAND_IN = "the levels, part"
Places = Int[np.ndarray, " terms"]


def mentioned(texts: Iterable[str]) -> set[str]:
    """The keys of the terms in these priors. Faulty text is left for their parser to refuse."""
    keys = set()
    for item in (item for text in texts for item in split_list(text)):
        for term in _zeros(item) or [match["term"] for match in COEFFICIENT.finditer(item)]:
            with suppress(ValueError):
                keys.add(parse(term).key)
    return keys


def without_zeros(text: str, keys: Collection[str]) -> tuple[list[str], set[str]]:
    """A prior's relations, less those that set these terms to zero, and which terms those were.

    >>> without_zeros("[a] = [b] = 0, [c] = 1", [parse("a").key])[0]
    ['[b] = 0', '[c] = 1']
    """
    relations, zeroed = [], set()
    for item in split_list(text):
        terms = {term: mentioned([f"[{term}]"]) & set(keys) for term in _zeros(item)}
        if not any(terms.values()):
            relations.append(item)
            continue
        zeroed |= set().union(*terms.values())
        relations += [f"[{term}] = 0" for term, found in terms.items() if not found]
    return relations, zeroed


def _zeros(item: str) -> list[str]:
    """The terms, if the relation says only that they are absent."""
    if absent := _ABSENT.fullmatch(item):
        names = split_list(absent[1])
        return [match["term"] if (match := COEFFICIENT.fullmatch(name)) else name for name in names]
    sides = [side.strip() for side in item.split("=")]
    matches = [COEFFICIENT.fullmatch(side) for side in sides if not _ZERO.fullmatch(side)]
    terms = [match["term"] for match in matches if match and not match["state"]]
    return terms if len(terms) == len(matches) < len(sides) else []


class Choice(NamedTuple):
    """The places among a model's terms of those that stay, and of each absorbed factor's."""

    kept: Places
    untested: list[list[int]]
    tested: list[list[int]]  # the prior sets all of these to zero
    relations: list[str]  # if so, the rest of the prior
    needs_nesting: bool  # whether each level must lie within one cluster


class Absorption(NamedTuple):
    """A model whose design is the ``kept`` terms and then the stand-ins for the ``levels``."""

    kept: Places
    levels: Places
    stand_ins: StandIns
    names: list[str]  # of that design's columns
    prior: str | None  # in those names, if it tests the levels


def large_factors(
    terms: Sequence[Expression], prior: object, keywords: Mapping[str, Any], responses: int
) -> Choice | None:
    """The levels that can be absorbed with no change to the decision."""
    priors = list(prior.values()) if isinstance(prior, Mapping) else [prior]
    texts = [one for one in priors if isinstance(one, str)]
    name, resampled = (
        str(keywords.get("covariance") or "classical").lower(),
        keywords.get("bootstrap"),
    )
    if (
        len(terms) < MANY_LEVELS
        or len(texts) < len(priors)
        or name in ("ar", "multivariate")
        or str(keywords.get("geometry")).lower() == "euclidean"
        or (resampled and keywords.get("clusters") is None)
    ):
        return None
    families = defaultdict(list)
    for place, term in enumerate(terms):
        if (levels := tree.levels_of(term.tree)) and all(
            term.degree_in(v.name) == 1 for v in levels
        ):
            families[term.family].append(place)
    is_robust = name != "classical" or keywords.get("clusters") is not None
    largest = max(map(len, families.values()), default=0)
    # The constant takes the place of a factor's first level.
    if largest < (MANY_ROBUST_LEVELS - 1 if is_robust else MANY_LEVELS):
        return None
    needs_nesting = name == "cr2" or bool(resampled)
    fewest = MANY_LEVELS if needs_nesting else min(MANY_LEVELS, SEVERAL_LEVELS)
    large = {key: places for key, places in families.items() if len(places) >= fewest}
    relations, zeroed = without_zeros(texts[0], large) if len(texts) == 1 else ([], set())
    is_single = responses == 1 and not keywords.get("nested") and keywords.get("q") is None
    is_plain = name == "classical" and not resampled and not set("<>") & set("".join(relations))
    named = mentioned(relations)
    touched = any(key in named or terms[k].key in named for key in zeroed for k in large[key])
    if not (zeroed and is_single and is_plain) or touched:
        named, zeroed = mentioned(texts), set()
    tested = [places for key, places in large.items() if key in zeroed]
    untested = [
        [place for place in places if terms[place].key not in named]
        for key, places in large.items()
        if key not in named | zeroed
    ]
    untested = list(filter(None, untested))
    absorbed = [place for places in untested + tested for place in places]
    kept = np.setdiff1d(np.arange(len(terms)), absorbed)
    # Each part gets up to two stand-ins for each other column, which must be a saving.
    if not absorbed or len(absorbed) <= 3 * (len(kept) + responses):
        return None
    return Choice(kept, untested, tested, relations, needs_nesting)


def absorb(
    terms: Sequence[Expression],
    choice: Choice,
    evaluation: Evaluation,
    rows: Positions,
    z: Float[np.ndarray, "n r"],
    options: Mapping[str, Any],
) -> tuple[Float[np.ndarray, "n columns"], Absorption] | None:
    """The small design, which is zero outside these rows. ``options`` are those of the decision."""
    groups = choice.untested + choice.tested
    blocks = [evaluation.by_level([terms[place] for place in group], rows) for group in groups]
    levels = sparse.csr_array(sparse.hstack(blocks))
    if choice.needs_nesting and (clusters := options.get("clusters")) is not None:
        row, level = levels.nonzero()
        if len(np.unique(level * (clusters.max() + 1) + clusters[rows[row]])) > levels.shape[1]:
            return None
    require_residual_df(len(rows), len(terms))
    names = [terms[place].text for place in choice.kept]
    design = evaluation.values([terms[place] for place in choice.kept], rows)
    factors = [family_name(terms[group[0]]) for group in groups]
    roots = root_weights(options.get("weights"), options.get("errors"), len(z))
    data = Rows(design, z[rows], None if roots is None else roots[rows])
    untested = sum(map(len, choice.untested))
    found = stand_ins(levels, untested, data, names, factors)
    added = [f"`{STAND_IN} {k + 1}`" for k in range(found.absorbed.columns)]
    zeros = [f"[{name}] = 0" for name in added[found.untested[1] :]]
    prior = ", ".join(choice.relations + zeros) if zeros else None
    absorption = Absorption(choice.kept, np.concatenate(groups), found, names + added, prior)
    Phi = np.zeros((len(z), len(absorption.names)))
    Phi[rows] = np.hstack([design, levels @ found.mixing])
    return Phi, absorption
