"""Fields in space and time: the terms, the laws, the test and its warnings."""

import json
import pickle
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import io, signal, stats

import spade_jax as sj
from spade_jax.cli.main import main
from spade_jax.dynamics import fit_pde
from spade_jax.dynamics._pde.checks import shared_noise
from spade_jax.dynamics._pde.grid import checked_grid
from spade_jax.dynamics._pde.lattice import Lattice
from spade_jax.dynamics._pde.laws import law_of
from spade_jax.dynamics._pde.noise import noise_of
from spade_jax.dynamics._pde.terms import library_for

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
EQUATIONS = runpy.run_path(str(BENCHMARKS / "equations.py"))
X, T = np.linspace(-3, 4, 72), np.linspace(0, 3, 48)
GRID, TERMS, TRUTH = {"x": X, "t": T}, "u, u*u_x, u_xx", [0, -1, 0.3]


def burgers(x=X, t=T):
    """Cole and Hopf's exact solution of u_t = -u u_x + 0.3 u_xx, which is not periodic."""
    waves = [(k, np.exp(-k * (x[:, None] - at) + 0.3 * k**2 * t)) for k, at in [(3, -1), (-2, 2)]]
    return 0.6 * sum(k * wave for k, wave in waves) / (1 + sum(wave for _, wave in waves))


U = burgers()
NOISE = 0.01 * np.random.default_rng(0).normal(size=U.shape)
LABELLED = xr.DataArray(U, GRID, ("x", "t"))
DATES = np.datetime64("2020-01-01") + np.arange(len(T)).astype("timedelta64[D]")


def stated(law, terms, fields="u", axes="tx", order=1):
    values = np.random.default_rng(0).uniform(0.5, 2, (len(fields), *[12] * len(axes)))
    grid = checked_grid(
        dict(zip(fields, values, strict=True)), dict.fromkeys(axes, np.arange(12) / 7)
    )
    return ", ".join(law_of(law, grid, library_for(grid, terms, order)).hypothesis.texts)


@pytest.mark.parametrize(
    "field",
    [
        LABELLED[::-1],
        LABELLED.roll(x=5, roll_coords=True),
        LABELLED[::-1, ::-1].rename(t="time").T,
        LABELLED[::-1].rename(x="position").T,
        LABELLED[::-1].swap_dims(x="column", t="frame").T,
        LABELLED.assign_coords(x=X.astype("float32")),
        LABELLED.drop_vars("x").T,
    ],
)
def test_an_xarray_is_aligned_by_its_labels(field):
    np.testing.assert_array_equal(checked_grid(field, GRID).values, [U.T])
    np.testing.assert_array_equal(checked_grid({"a": LABELLED, "b": field}, None).values, [U.T] * 2)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"x": 2 * X}),
        ({}, {"t": T + T[1] / 2}),
        ({}, {"t": DATES}),
        ({"t": DATES}, {"t": DATES + np.timedelta64(1, "D")}),
    ],
)
def test_xarrays_at_other_points_are_refused(first, second):
    fields = {"a": LABELLED.assign_coords(first), "b": LABELLED.assign_coords(second)}
    with pytest.raises(ValueError, match="axes of 'b' do not match the coordinates"):
        checked_grid(fields, None)
    assert checked_grid({"a": fields["b"], "b": fields["b"][::-1, ::-1]}, None).shape == U.T.shape


def test_the_banded_covariance_is_that_of_the_windows():
    shape, rng = (15, 22, 13), np.random.default_rng(0)
    lattice, left, right = Lattice(shape, (0.5, 1, -2), (12, 12, 12)), (1, 0, 0), (0, 2, 1)
    units = np.eye(np.prod(lattice.counts))
    first, second = (np.array([lattice.spread(u, a).ravel() for u in units]) for a in (left, right))
    variance = rng.uniform(size=shape)
    np.testing.assert_allclose(
        lattice.means(variance, right), second @ variance.ravel(), atol=1e-14
    )
    dense = (second * variance.ravel()) @ first.T
    band = lattice.band([(0, 0, lattice.overlaps(variance, left, right))], 1)
    found = sum(np.diag(row[: len(units) - k], -k) for k, row in enumerate(band[: len(units)]))
    np.testing.assert_allclose(found, np.tril(dense), atol=1e-14)


@pytest.mark.parametrize(
    ("law", "terms", "options", "expected"),
    [
        ("conserved(u)", "1, sin(u), u*u_x, exp(u)_xx", {}, "[1] = 0, [sin(u)] = 0"),
        ("conserved(u^2)", "abs(u - 1)*u_x, u_xx, u_xxx", {}, "[u_xx] = 0"),
        ("conserved(u*log(u))", "u, exp(u)*u_x, u_xx", {}, "[u] = 0, [u_xx] = 0"),
        ("conserved(u^3 - u_x^2/2)", "u*u_x, u_xxx", {}, "0.166667*[u*u_x] - [u_xxx] = 0"),
        ("mirror(x)", "u^2, u*u_x, u_xx, u_xxx", {}, "[u*u_x] = 0, [u_xxx] = 0"),
        ("mirror(x, u)", "u^2, u*u_x, u_xx, u_xxx", {}, "[u^2] = 0, [u_xxx] = 0"),
        ("mirror(t)", "u, u_t, u_xx, u_xxt", {"order": 2}, "[u_t] = 0, [u_xxt] = 0"),
        ("galilean", "1, u, (u^2)_x, u_xx", {}, "[u] = 0, [(u^2)_x] = -0.5"),
        ("galilean(6*u), [u_xxx] = -1", "u*u_x, u_xxx", {}, "[u*u_x] = -6, [u_xxx] = -1"),
        ("conserved(u_t)", "u_t, u_xx", {"order": 2}, "[u_t] = 0"),
        ("conserved(u_t^2 + 4*u_x^2)", "u_t, u_xx", {"order": 2}, "[u_t] = 0, [u_xx] = 4"),
        ("conserved(a + b)", "a*b, a_xx", {"fields": "ab"}, "a[a*b] + b[a*b] = 0"),
        ("isotropic", "u, u_xx, u_xy, u_yy", {"axes": "txy"}, "[u_xx] - [u_yy] = 0, [u_xy] = 0"),
        ("isotropic", "u_xxxx + 2*u_xxyy + u_yyyy, u_x", {"axes": "txy"}, "[u_x] = 0"),
        (
            "isotropic(u, v)",
            "u, v",
            {"fields": "uv", "axes": "txy"},
            "u[u] - v[v] = 0, u[v] + v[u] = 0",
        ),
        ("[(u ** 2)_xx] = 1, absent(u)", "u, (u^2)_xx", {}, "[(u^2)_xx] = 1, [u] = 0"),
    ],
)
def test_a_law_gives_the_equations_that_a_textbook_does(law, terms, options, expected):
    found = stated(law, terms, **options).replace("(u ** 2)", "(u^2)")
    assert sorted(found.split(", ")) == sorted(expected.split(", "))


@pytest.mark.slow
def test_it_finds_an_exact_solution_however_the_field_and_terms_are_given():
    result = fit_pde(U + NOISE, GRID, TERMS, "galilean")
    assert (abs(result.theta_free - TRUTH) < 4 * result.se_free).all()
    assert result.se_free.max() < 0.02
    assert not result.warnings
    assert "u_t = -u*u_x + 0." in str(pickle.loads(pickle.dumps(result)))
    labelled = xr.DataArray((U + NOISE)[::-1].T, {"time": T, "x": X[::-1]}, ("time", "x"))
    respelt = fit_pde(labelled, None, "u, (u^2)_x / 2, u_xx", "galilean")
    integrated = fit_pde(U + NOISE, GRID, "u, log(exp(u))*u_x, u_xx", "galilean")
    for other in respelt, integrated:
        assert other.p_value == pytest.approx(result.p_value, rel=1e-3)
    rescaled = fit_pde(1e6 * (U + NOISE), {"x": X / 1e3, "t": T}, TERMS, "galilean(u / 1e9)")
    assert rescaled.p_value == pytest.approx(result.p_value, rel=1e-3)


@pytest.mark.slow
def test_a_field_without_noise_keeps_a_true_law_and_rejects_a_false_one():
    laws = {"true": "[u_xx] = 0.3, galilean", "false": "conserved(u^2)"}
    result = fit_pde(U.astype("float32"), GRID, TERMS, laws, q=0.1)
    assert result.p_values["true"] > 0.99
    assert result.p_values["false"] < 1e-10
    assert "No noise was found" in str(result)
    chain = {"energy": "conserved(u^2)", "mass": "conserved(u)"}
    assert fit_pde(U, GRID, TERMS, chain, nested=True).selected == "mass"


@pytest.mark.parametrize("name", EQUATIONS["SOLVED"])
@pytest.mark.slow
def test_the_bias_of_an_ordinary_solver_rejects_no_true_law(name):
    solve, terms, true, false = EQUATIONS["SOLVED"][name]
    result = fit_pde(*solve(), terms, {"true": true, "false": false}, q=0.1)
    assert result.p_values["true"] > 0.5
    assert result.p_values["false"] < 1e-3
    assert "1% of each coefficient" in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("field", "terms", "warning"),
    [
        (U + NOISE, "u, u*u_x", "terms do not fit.*'u_xx'"),
        (U + signal.lfilter([1], [1, -0.5], NOISE), TERMS, "noise is not white"),
        (U + NOISE * (0.1 + abs(U)), TERMS, "noise is not white.*changes with u"),
        (U + NOISE + 0.3 * NOISE[0], TERMS, "noise is not white.*shared along 'x'"),
        (burgers(12 * X) + NOISE, TERMS, "too coarse in 'x'"),
        (np.sin(X[:, None] - T) + NOISE, "u, u_x, u_xx", "barely shows the terms 'u', 'u_xx'"),
    ],
)
@pytest.mark.slow
def test_a_warning_stands_before_the_verdict(field, terms, warning):
    report = " ".join(str(fit_pde(field, GRID, terms, "conserved(u)")).split())
    assert re.match(f"Warning: .*{warning}.* at level 0.05", report), report


def sharing_found(field, coordinates):
    grid = checked_grid(field, coordinates)
    return "".join(shared_noise(grid, noise_of(grid)))


@pytest.mark.parametrize("along", ["t", "x", "y", "tx", "ty", "xy"])
def test_noise_that_is_shared_along_any_axes_is_named(along):
    field, rng = U[..., None] * np.cos(X[:40]), np.random.default_rng(0)
    shape = [1 if axis in along else n for axis, n in zip("xty", field.shape, strict=True)]
    noisy = rng.normal(field, 0.02) + rng.normal(0, 0.005, shape)
    named = ", ".join(map(repr, along))
    assert f"shared along {named}, as" in sharing_found(noisy, GRID | {"y": X[:40]})


@pytest.mark.parametrize("field", [U, np.tanh(X[:, None] / 0.3) + 0 * T])
@pytest.mark.parametrize("level", [0.001, 0.05])
def test_white_noise_seldom_passes_for_shared_noise_even_beside_a_front(field, level):
    rng = np.random.default_rng(0)
    warned = sum(bool(sharing_found(rng.normal(field, level), GRID)) for _ in range(200))
    assert warned <= stats.binom.ppf(0.999, 200, 0.01)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"terms": "u*u_xx"}, "cannot carry the term 'u\\*u_xx'"),
        ({"terms": "u_x^2"}, "cannot carry"),
        ({"terms": "(u*u_x)_x"}, "cannot carry"),
        ({"terms": "x*u_x"}, "cannot carry"),
        ({"terms": "u_y"}, "not a field, or a derivative"),
        ({"terms": "u_t"}, "order 2"),
        ({"terms": "log(u)", "prior": "[log(u)] = 0"}, "no finite value at t = 0"),
        ({"terms": "u, u*u_x, (u^2)_x"}, "collinear"),
        ({"terms": "u, sin(x)"}, "uses a coordinate"),
        ({"prior": "mirror"}, "which fields change sign"),
        ({"prior": "galilian"}, "Did you mean 'galilean'"),
        ({"prior": "galilean", "terms": "u, u_xx"}, "No equation with these terms"),
        ({"prior": "isotropic"}, "two axes of space"),
        ({"order": 2}, "needs u_t"),
        ({"u": U.T}, "order of the field's axes"),
        ({"u": U * 1j}, "complex"),
        ({"u": np.where(U[0, 1] == U, np.nan, U)}, "gaps.*t = 0.0638298, x = -3"),
        ({"coordinates": {"x": X**3, "t": T}}, "uneven in 'x'"),
        ({"coordinates": {"x": X, "s": T}}, "Give time"),
        ({"coordinates": {"x": np.arange(3000), "t": np.arange(3000)}}, "limit is 5,000,000"),
        ({"u": U[:14, :14], "coordinates": {"x": X[:14], "t": T[:14]}}, "too small"),
        ({"window": {"x": 200}}, "Narrow the window"),
        ({"window": 16}, "The window is 16"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, cause):
    arguments = {"u": U, "coordinates": GRID, "terms": TERMS, "prior": "conserved(u)"}
    with pytest.raises(ValueError, match=cause):
        fit_pde(**arguments | changes)


@pytest.mark.slow
def test_the_command_reads_arrays_meshes_and_long_tables_alike(tmp_path, capsys):
    u, (x, t) = U + NOISE, np.meshgrid(X, T, indexing="ij")
    np.savez(tmp_path / "arrays.npz", t=T, x=X, u=u)
    np.savez(tmp_path / "meshes.npz", T=t, X=x, u=u)
    io.savemat(tmp_path / "a.mat", {"t": T[:, None], "x": X[None], "usol": u + 1e-9j})
    table = pd.DataFrame({"x (m)": x.ravel(), "time": t.ravel(), "u": u.ravel(), "other": 1})
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "long.csv", index=False)
    expected = fit_pde(u, GRID, TERMS, "conserved(u)").to_dict()
    options = ["--terms", TERMS, "--prior", "conserved(u)", "--json"]
    for file in sorted(tmp_path.iterdir()):
        assert main(["pde", str(file), *options]) == 0
        record = json.loads(capsys.readouterr().out)
        assert record["p_value"] == pytest.approx(expected["p_value"], rel=1e-6)
        assert record["fitted_equations"] == expected["fitted_equations"]
    faults = {"has gaps": table[1:], "2 rows lie at": pd.concat([table, table[:1]])}
    for cause, faulty in faults.items():
        faulty.to_csv(tmp_path / "faulty.csv", index=False)
        assert main(["pde", str(tmp_path / "faulty.csv"), *options]) == 2
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("file", "options", "cause"),
    [
        ("grid.npz", ["--missing=-999.9"], "has gaps.* at 1 of its points, first at t = 0, x = -3"),
        ("grid.npz", ["--missing=-999.9", "--fields", "u = abs(u)"], "has gaps"),
        ("rows.npz", ["--missing=-999.9"], "has gaps"),
        ("grid.npz", ["--missing=lost"], "List only numbers"),
        ("grid.npz", ["--columns", "u, x, t"], "--columns does not apply"),
        ("grid.npz", ["--sheet", "1"], "--sheet does not apply"),
        ("rows.npz", ["--decimal", "comma"], "--decimal does not apply"),
    ],
)
def test_no_option_for_reading_arrays_is_ignored(file, options, cause, tmp_path, capsys):
    u, (x, t) = U.astype("float32"), np.meshgrid(X, T, indexing="ij")
    u[0, 0] = -999.9
    np.savez(tmp_path / "grid.npz", u=u, **GRID)
    np.savez(tmp_path / "rows.npz", u=u.ravel(), x=x.ravel(), t=t.ravel())
    command = ["pde", str(tmp_path / file), "--terms", TERMS, "--prior", "galilean"]
    assert main([*command, *options]) == 2
    assert re.search(cause, " ".join(capsys.readouterr().err.split()))


@pytest.mark.slow
def test_the_command_draws_a_plane_whose_axes_it_cannot_guess(tmp_path, capsys):
    fields, coordinates = EQUATIONS["allen_cahn"](stretch=0.1)
    np.savez(tmp_path / "plane.npz", **fields, **coordinates)
    command = ["pde", str(tmp_path / "plane.npz"), "--terms", "u, u^3, u_xx, u_yy"]
    command += ["--prior", "isotropic", "--json", "--plot", str(tmp_path / "plane.png")]
    assert main(command) == 2
    assert "cannot be told apart" in capsys.readouterr().err
    assert main([*command, "--axes", "t, x, y"]) == 0
    record = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(record["theta_free"], [1, -1, 0.2, 0.1], atol=1e-3)
    assert record["rejected"]
    assert (tmp_path / "plane.png").is_file()


@pytest.mark.parametrize("name", ["Sine-Gordon", "Shallow water"])
@pytest.mark.slow
def test_the_p_values_of_a_true_law_are_uniform_and_a_false_law_is_found(name, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    p_values, case = (
        runpy.run_path(str(BENCHMARKS / "fields.py"))["p_values"],
        EQUATIONS["CASES"][name],
    )
    assert stats.kstest(p_values(case, 0.2, False, 40), "uniform").pvalue > 1e-3
    assert np.median(p_values(case, 0.05, True, 5)) < 0.05


@pytest.mark.slow
def test_the_shipped_example_has_the_coefficients_that_made_it():
    field = sj.read_table("example:dye").set_index(["t", "x"]).to_xarray()
    result = fit_pde(field, None, "u, u_x, u_xx", "conserved(u)")
    assert (abs(result.theta_free - [-0.01, -0.5, 0.05]) < 4 * result.se_free).all()
    assert result.rejected
