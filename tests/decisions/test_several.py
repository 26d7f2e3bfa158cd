import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import spade_jax as sj
from spade_jax._compile import quick_jit

NAMES = ["one", "a", "b", "c"]
CHAIN = {"constant": "[a] = 0, [b] = 0, [c] = 0", "line": "[b] = 0, [c] = 0", "plane": "[c] = 0"}
# The third law follows from the first two.
LAWS = {"a": "[a] = 0.5", "b": "[b] = 0.2", "sum": "[a] + [b] = 0.7", "c": "[c] = 0"}
LAW_ROWS = np.array([[0, 1, 0, 0], [0, 0, 1, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
LAW_TARGETS = np.array([0.5, 0.2, 0.7, 0])
COVARIANCES = [("classical", "nonrobust"), ("hc3", "HC3")]


@pytest.mark.parametrize(("covariance", "theirs"), COVARIANCES)
@pytest.mark.parametrize(("terms", "name"), list(enumerate([*CHAIN, "free"], start=1)))
def test_select_finds_the_smallest_true_structure(regression, terms, name, covariance, theirs):
    Phi, z = regression(theta=np.arange(4) < terms, luck=0.3)
    result = sj.select(Phi, z, CHAIN, names=NAMES, covariance=covariance)
    free = sm.OLS(z, Phi).fit(cov_type=theirs)
    tests = [free.f_test(np.eye(4)[kept:]) for kept in (1, 2, 3)]
    assert result.selected == name
    assert list(result.p_values.values()) == pytest.approx([test.pvalue for test in tests])
    outer, inner = (
        np.pad(np.linalg.lstsq(Phi[:, :kept], z)[0], (0, 4 - kept))
        for kept in (terms, max(terms - 1, 1))
    )
    wald = [*(test.fvalue * test.df_num for test in tests), 0]
    share = 1 - 1 / (wald[terms - 2] - wald[terms - 1]) if terms > 1 else 0
    np.testing.assert_allclose(result.theta, inner + share * (outer - inner), atol=1e-12)
    np.testing.assert_allclose(result.theta_hard, outer, atol=1e-12)
    assert name in str(result).splitlines()[0]


def test_one_prior_gives_what_fit_gives(regression):
    Phi, z = regression()
    prior = sj.Prior.from_constraints([0, 1, -1, 0])
    p_value = sj.fit(Phi, z, prior).p_value
    for level in 0.99 * p_value, 1.01 * p_value:
        expected = sj.fit(Phi, z, prior, level).theta
        np.testing.assert_allclose(sj.select(Phi, z, {"a": prior}, 2 * level).theta, expected)
        np.testing.assert_allclose(sj.discover(Phi, z, {"a": prior}, level).theta, expected)


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        (dict(reversed(CHAIN.items())), "not nested.*\n.*put 'line' before 'plane'"),
        ({"a": "[a] = 0", "b": "[b] = 0"}, "not nested: 'a' does not imply 'b'"),
        ({"a": "[a] = 0, [b] = 0", "b": "[b] = 1"}, "not nested"),
        ({"a": "[a] = 0", "b": "2*[a] = 0"}, "the same prior"),
        ({"free": "[a] = 0"}, "rename"),
        ({}, "at least one"),
        (["[a] = 0"], "dict from names"),
    ],
)
def test_bad_chains_are_refused(regression, chain, message):
    with pytest.raises(ValueError, match=message):
        sj.select(*regression(), chain, names=NAMES)


@pytest.mark.parametrize(
    ("method", "covariance", "theirs"), [("bh", *COVARIANCES[0]), ("by", *COVARIANCES[1])]
)
def test_discoveries_agree_with_scipy(regression, method, covariance, theirs):
    outcomes = set()
    for seed in range(20):
        Phi, z = regression(seed, theta=(1, 0.7, 0.2, 0.15))
        result = sj.discover(Phi, z, LAWS, 0.1, method, names=NAMES, covariance=covariance)
        free = sm.OLS(z, Phi).fit(cov_type=theirs)
        p_values = [free.f_test(law).pvalue for law in zip(LAW_ROWS, LAW_TARGETS, strict=True)]
        relaxed = stats.false_discovery_control(p_values, method=method) <= 0.1
        assert list(result.p_values.values()) == pytest.approx(p_values)
        assert result.relaxed == [name for name, out in zip(LAWS, relaxed, strict=True) if out]
        outcomes.add(tuple(result.relaxed))
    assert len(outcomes) > 3


def test_discover_gives_the_kernels_estimate(regression, x64):
    Phi, z = regression(theta=(1, 0.8, 0.2, 0.3))
    laws = [sj.Prior.from_constraints(row, r) for row, r in zip(LAW_ROWS, LAW_TARGETS, strict=True)]
    result = sj.discover(Phi, z, dict(zip(LAWS, laws, strict=True)))
    expected = quick_jit(lambda: sj.kernels.discover(sj.kernels.qr_factor(Phi, z), laws))()
    assert result.relaxed
    assert result.kept
    np.testing.assert_allclose(result.theta, expected.theta)
    np.testing.assert_allclose(list(result.shrinkage.values()), expected.shrinkage)


@given(
    st.integers(0, 1000),
    st.permutations(range(4)),
    st.lists(st.floats(-8, 14), min_size=4, max_size=4),
)
def test_kept_laws_hold_in_any_order_and_units(regression, seed, order, powers):
    Phi, z = regression(seed, theta=(1, 0.7, 0.2, 0.15))
    units, names = 10 ** np.array(powers), list(LAWS)
    laws = {names[k]: sj.Prior.from_constraints(LAW_ROWS[k] * units, LAW_TARGETS[k]) for k in order}
    result, plain = sj.discover(Phi * units, z, laws), sj.discover(Phi, z, LAWS, names=NAMES)
    assert set(result.relaxed) == set(plain.relaxed)
    np.testing.assert_allclose(result.theta * units, plain.theta, atol=1e-9)
    kept = [names.index(name) for name in result.kept]
    for theta in result.theta, result.theta_hard:
        np.testing.assert_allclose(LAW_ROWS[kept] @ (theta * units), LAW_TARGETS[kept], atol=1e-14)


def test_kept_laws_hold_on_an_ill_conditioned_design():
    x = np.linspace(100, 101, 60)
    Phi = x[:, None] ** np.arange(4)
    directions, noise = np.linalg.qr(Phi)[0], np.random.default_rng(0).normal(size=60)
    z = Phi @ [1, 0.5, 0.2, 0] + noise - 0.7 * directions @ (noise @ directions)
    result = sj.discover(Phi, z, LAWS, names=NAMES)
    assert result.relaxed == []
    np.testing.assert_allclose(result.theta[1:], [0.5, 0.2, 0], atol=1e-15)
    assert result.theta[0] == pytest.approx(np.mean(z - Phi[:, 1:3] @ [0.5, 0.2]), rel=1e-9)


def test_contradictory_laws_are_named_unless_the_data_settle_it(regression):
    Phi, z = regression(theta=(1, 0.5, 0.2, 0), luck=0.3)
    with pytest.raises(ValueError, match="'a', 'b', 'sum' contradict each other"):
        sj.discover(Phi, z, LAWS | {"sum": "[a] + [b] = 0.701"}, names=NAMES)
    assert sj.discover(Phi, z, LAWS | {"sum": "[a] + [b] = 5"}, names=NAMES).relaxed == ["sum"]


def test_noise_free_data(regression):
    Phi, z = regression(theta=(1, 0.5, 0.3, 0), sigma=0)
    found, chosen = sj.discover(Phi, z, LAWS, names=NAMES), sj.select(Phi, z, CHAIN, names=NAMES)
    assert (found.relaxed, chosen.selected) == (["b", "sum"], "plane")
    np.testing.assert_allclose([found.theta, chosen.theta], [[1, 0.5, 0.3, 0]] * 2, atol=1e-13)
    assert "fitted exactly" in str(found)
