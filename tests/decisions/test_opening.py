"""A report opens with the law, the answer and the violating quantity, after any objection."""

import numpy as np
import pytest
from scipy import stats

import spade_jax as sj
from spade_jax.cli.main import main

X = np.linspace(-1, 1, 12)
Y = 1 + 2 * X + np.random.default_rng(0).normal(0, 0.1, 12)
LINE = stats.linregress(X, Y)
SLOPE = f"{LINE.slope:.3f} ± {LINE.stderr:.3f}"
PENDULUM = ["dynamics", "example:pendulum", "--time", "t", "--trial", "run", "--states", "theta"]
PENDULUM += ["--order", "2", "--terms", "1, sin(theta), theta_t", "--prior"]


def report(prior, y=Y, **options):
    return " ".join(str(sj.fit_table({"x": X, "y": y}, "y", "1, x", prior, **options)).split())


@pytest.mark.parametrize(
    ("prior", "options", "answer", "needs"),
    [
        ("[x] = 3", {}, "contradict [x] = 3 (rejected", "3"),
        ("[x] = 2", {}, "are consistent with [x] = 2 (not rejected", "2"),
        ("[x] >= 3", {}, "contradict [x] >= 3 (rejected", "at least 3"),
        ({"steep": "[x] = 3"}, {}, "contradict 'steep' (rejected", "3"),
        (sj.Prior.from_constraints([0, 2], 6), {}, "contradict [x] = 3 (rejected", "3"),
        ({"a": "[x] = 3", "b": "[1] = 1"}, {"q": 0.05}, "contradict 'a', and are", "3"),
        ({"a": "[x] = 3"}, {"nested": True}, "contradict 'a', so the free", "3"),
    ],
)
def test_the_opening_names_the_law_and_the_quantity(prior, options, answer, needs):
    text = report(prior, **options)
    assert text.startswith(f"The data {answer}")
    assert f"coefficient of x {SLOPE}; the law needs {needs} SPADE" in text


def test_a_rounded_right_side_does_not_spoil_a_precise_value():
    text = report(sj.Prior.from_constraints([0, 3], 1), y=X / 3 + 1e-7 * Y)
    assert f"{1e-7 * LINE.slope:.3e} ± {1e-7 * LINE.stderr:.1e} off" in text


def test_a_warning_that_undermines_the_verdict_comes_first():
    assert report("[x] = 2", y=np.where(X == 1, -999, Y)).startswith("Warning: One row dominates")


def test_a_liberal_test_is_objected_to_only_if_it_rejects():
    assert report("[x] = 3", covariance="hc0").startswith("Warning: There are few rows")
    assert report("[x] = 2", covariance="hc0").startswith("The data are consistent")


def test_the_damping_has_the_unit_of_the_times(tmp_path, capsys):
    file = tmp_path / "swing.csv"
    sj.read_table("example:pendulum").rename(columns={"t": "t (s)"}).to_csv(file, index=False)
    assert main([PENDULUM[0], str(file), *PENDULUM[2:], "hamiltonian"]) == 0
    first, second, *_ = capsys.readouterr().out.splitlines()
    assert first.startswith("Energy is not conserved (hamiltonian is rejected")
    assert second.endswith("per second; the law needs 0")
    value, _, se = second.split()[4:7]
    assert float(value) == pytest.approx(-0.004, abs=3 * float(se))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([*PENDULUM, "energy"], ["'hamiltonian' if", "'lossless' if", "time-reversible"]),
        (["run", "prototype"], ["--out is missing. Give the folder"]),
        (["run", "prototype", "--ouy", "a"], ["--out is missing", "no option '--ouy'"]),
    ],
)
def test_a_slip_gets_its_remedy(arguments, words, capsys):
    assert main(arguments) == 2
    message = " ".join(capsys.readouterr().err.split())
    assert [own for own in words if own not in message] == []
