import numpy as np
import pandas as pd
import pytest

import spade_jax as sj
from spade_jax.features.collinearity import dependencies, equation_text

PRIOR = sj.Prior.from_constraints([[0, 1, 1, 0], [0, 0, 0, 1]])


def with_entry(array, where, value):
    array = array.copy()
    array[where] = value
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda Phi, z: {"Phi": Phi[:, 0]}, r"shape \(60,\).*shape \(n, p\)"),
        (lambda Phi, z: {"Phi": Phi.T}, r"z must have shape \(4,\)"),
        (lambda Phi, z: {"Phi": Phi[:, :3]}, "4 coefficients, but Phi has 3(.|\n)*same order"),
        (lambda Phi, z: {"Phi": Phi + 1j}, "real numbers"),
        (lambda Phi, z: {"Phi": [[1, 2], [3]]}, "rectangular"),
        (lambda Phi, z: {"z": ["tall"] * 60}, "real numbers"),
        (lambda Phi, z: {"Phi": with_entry(Phi, (7, 2), np.nan)}, "NaN at row 7, column 2"),
        (lambda Phi, z: {"z": with_entry(z, 3, -np.inf)}, "z is infinite at row 3"),
        (lambda Phi, z: {"z": pd.Series([*z[1:], pd.NA])}, "z is NaN at row 59"),
        (lambda Phi, z: {"Phi": pd.DataFrame(Phi), "z": pd.Series(z)[::-1]}, "different orders"),
        (lambda Phi, z: {"Phi": Phi[:4], "z": z[:4]}, "4 usable rows for 4 coefficients"),
        (lambda Phi, z: {"Phi": Phi * [1, 1, 0, 1]}, r"collinear: Phi\[:, 2\] = 0 on every row"),
        (lambda Phi, z: {"prior": np.eye(4)}, "not a Prior"),
        (lambda Phi, z: {"prior": "[a] = 0, [a] = 1", "names": list("abcd")}, "contradict"),
        (lambda Phi, z: {"names": ["a", "b"]}, "4 distinct names"),
        (lambda Phi, z: {"alpha": 5}, "alpha is 5.*between 0 and 1"),
        (lambda Phi, z: {"alpha": np.nan}, "alpha is nan"),
        (lambda Phi, z: {"geometry": "euclidian"}, "Did you mean 'euclidean'"),
        (lambda Phi, z: {"covariance": "white"}, "'classical', 'hc0'"),
        (lambda Phi, z: {"weights": with_entry(z**2, 4, -1)}, r"weights\[4\] is -1"),
        (lambda Phi, z: {"weights": [1, 2]}, r"shape \(60,\)"),
        (lambda Phi, z: {"cluster": z > 1}, "no keyword 'cluster'.*Did you mean 'clusters'"),
        (lambda Phi, z: {"lags": 3}, "lags would be ignored"),
        (lambda Phi, z: {"covariance": "hac", "lags": 60}, "from 0 to 59"),
        (lambda Phi, z: {"covariance": "cluster"}, "one label per row"),
        (lambda Phi, z: {"covariance": "cluster", "clusters": z > 1}, "Too few clusters: 2"),
        (lambda Phi, z: {"covariance": "cluster", "clusters": [*z[1:], None]}, "label at row 59"),
        (lambda Phi, z: {"covariance": "hc3", "Phi": np.c_[Phi[:, :3], z == z[9]]}, "Row 9"),
    ],
)
def test_bad_input_names_its_cause(regression, change, message):
    Phi, z = regression()
    with pytest.raises(ValueError, match=message):
        sj.fit(**{"Phi": Phi, "z": z, "prior": PRIOR} | change(Phi, z))


@pytest.mark.parametrize("keywords", [{"q": 0}, {"q": 1}, {"q": "0.1"}, {"method": "holm"}])
def test_discover_checks_its_level_and_method(regression, keywords):
    with pytest.raises(ValueError, match=f"{next(iter(keywords))} is"):
        sj.discover(*regression(), {"law": PRIOR}, **keywords)


@pytest.mark.parametrize("rows", [10, 200_000])
def test_collinear_terms_are_named_in_any_units(rows):
    t = np.linspace(0, 6, rows)
    Phi = pd.DataFrame({"1": t**0, "t": t, "q**2": 1e9 * np.cos(t) ** 2, "p**2": np.sin(t) ** 2})
    with pytest.raises(ValueError, match=r"1 = 1e-09\*q\*\*2 \+ p\*\*2 on every row.\nDrop one"):
        sj.fit(Phi, t, PRIOR)


def test_each_dependency_is_found():
    a, b = np.random.default_rng(0).normal(size=(2, 9))
    found = dependencies(np.column_stack([a, 2 * a, b, a - b]), ["a", "twice", "b", "a - b"])
    assert list(map(equation_text, found)) == ["a = 0.5*twice", "a = b + (a - b)"]


def test_nan_is_located_in_a_large_design(regression):
    Phi, z = regression(rows=10_000)
    with pytest.raises(ValueError, match="NaN at row 9000, column 1"):
        sj.fit(with_entry(Phi, (9000, 1), np.nan), z, PRIOR)
