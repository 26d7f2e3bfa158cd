import numpy as np
import pytest

import spade_jax as sj
from spade_jax import priors
from spade_jax.features import from_terms, polynomial

TERMS = "1, x, log(y), x*y, `m [kg]`"
LINEAR = polynomial("q, p", 1)


@pytest.mark.parametrize(
    ("text", "equations"),
    [
        ("[x] + [log( y )] = 1", ["[x] + [log(y)] = 1"]),
        ("2*([x] - 1) = [y * x]/2 - -pi", ["[x] - 0.25*[x*y] = 2.5708"]),
        ("[1] = [x] == 3, [x] = 3", ["[1] = 3", "[x] = 3"]),
        ("[`m [kg]`] = 1e-3", ["[`m [kg]`] = 0.001"]),
        ("0.1*[1] + 0.2*[1] + [x] = 0.3*[1]", ["[x] = 0"]),
        ("absent(x, log(y))", ["[x] = 0", "[log(y)] = 0"]),
    ],
)
def test_equations_of_one_response(text, equations):
    assert priors.from_text(text, TERMS).equations() == equations


@pytest.mark.parametrize(
    ("text", "equations"),
    [
        ("Hamiltonian, p[p] = -0.5", ["q[q] = 0.5", "p[p] = -0.5"]),
        ("skew_symmetric", ["q[q] = 0", "q[p] + p[q] = 0", "p[p] = 0"]),
        (
            "conserved(q - p), absent(1, q[q])",
            ["q[1] = 0", "q[q] = 0", "q[p] - p[p] = 0", "p[1] = 0", "p[q] = 0"],
        ),
        ("odd", ["q[1] = 0", "p[1] = 0"]),
        ("time reversible(q)", ["q[q] = 0", "p[1] = 0", "p[p] = 0"]),
    ],
)
def test_laws_by_name(text, equations):
    assert priors.from_text(text, LINEAR).equations() == equations


def test_printed_equations_read_back():
    basis = from_terms(["dry mass", "v"], "v, sin(`dry mass`)")
    prior = priors.from_text("v[v] = 2*`dry mass`[sin(`dry mass`)] - 1", basis)
    again = priors.from_text(", ".join(prior.equations()), basis)
    np.testing.assert_array_equal(again.constraints, prior.constraints)
    np.testing.assert_array_equal(again.target, prior.target)


def test_known_values():
    prior = priors.known(LINEAR, {"p[q]": -9.81, "1": 2})
    assert prior.offset.tolist() == [2, 0, 0, 2, -9.81, 0]


@pytest.mark.parametrize(
    ("text", "over", "message"),
    [
        ("[x] * [1] >= 1", TERMS, "not linear"),
        ("[x] * [1] = 1, [x] > 0", TERMS, "joined with an inequality"),
        ("[x] * [1] = 1, [x] = 0", TERMS, "no slope of its own"),
        ("[x] / 0 = 1", TERMS, "divide by zero"),
        ("[x] != 0", TERMS, "Use =, <= or >="),
        ("[x] >= 1e-12, [x] + [1] <= 0, [1] = 0", TERMS, "contradict"),
        ("lossless, q[q] = 0", sj.features.polynomial("q, r, u, v", 1), "Test each alone"),
        ("low-rank(2)", LINEAR, "rank is 2"),
        ("[x] + [1]", TERMS, "both sides"),
        ("x = 1", TERMS, "square brackets"),
        ("[x] = y", TERMS, "not a coefficient"),
        ("[x] = [x]", TERMS, "cancel"),
        ("[x] = 1, [x] = 2", TERMS, r"contradict.*\[x\] = 2"),
        ("[x] * 1e300 * 1e300 = 1", TERMS, "overflow"),
        ("[x] = 0,5", TERMS, "not an equation"),
        ("2[x] = 1", TERMS, r"missing before '`\[x\]`'"),
        ("[log(x)] = 1", TERMS, r"Did you mean 'log\(y\)'"),
        ("y[x] = 1", TERMS, "only one equation"),
        ("hamiltonian", TERMS, "only to dynamics"),
        ("", TERMS, "empty"),
        ("[q] = 0", LINEAR, "which equation"),
        ("r[q] = 0", LINEAR, "Unknown state"),
        ("hamiltonain", LINEAR, "Did you mean 'hamiltonian'"),
        ("hamiltonian(q)", LINEAR, "no arguments"),
    ],
)
def test_refusals(text, over, message):
    with pytest.raises(ValueError, match=message):
        priors.from_text(text, over)
