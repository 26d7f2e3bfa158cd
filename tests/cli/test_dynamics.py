import json
from xml.dom import minidom

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from spade_jax.cli.main import main
from spade_jax.dynamics import fit_trajectories
from spade_jax.features import polynomial

MODEL = ("--states", "q", "--order", 2, "--terms", "q, q_t", "--prior", "q[q_t] = 0")
TIME = ("--time", "t")


@pytest.fixture
def data():
    """Two swings of q'' = -4.0025 q - 0.1 q'."""
    t, rng = np.arange(300) / 20, np.random.default_rng(0)
    swings = [np.exp(-t / 20) * np.cos(2 * t + phase) for phase in (0, 2)]
    q = np.concatenate(swings) + rng.normal(0, 0.005, 600)
    return pd.DataFrame({"run": np.repeat(["b", "a"], 300), "t": np.tile(t, 2), "q": q})


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Runs the command, with each DataFrame saved as a file, and gives its status and streams."""

    def command(*arguments):
        words = []
        for index, argument in enumerate(arguments):
            if isinstance(argument, pd.DataFrame):
                argument.to_csv(argument := tmp_path / f"{index}.csv", index=False)
            words.append(str(argument))
        return main(["dynamics", *words]), *capsys.readouterr()

    return command


@pytest.fixture
def record(run):
    def parsed(*arguments):
        status, out, err = run(*arguments, "--json")
        assert status == 0, err
        return json.loads(out)

    return parsed


def test_the_report_and_the_plot(run, data, tmp_path):
    status, out, err = run(data, *TIME, "--trial", "run", *MODEL, "--plot", tmp_path / "fit.png")
    assert (status, err) == (0, "")
    assert out.startswith("The data contradict q[q_t] = 0 (rejected at level 0.05")
    assert "q'' = -4.00" in out
    assert "of 2 trajectories" in out
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_trials_files_and_a_rate_agree(record, data):
    found = record(data, *TIME, "--trial", "run", *MODEL)
    for term, truth in {"q": -4.0025, "q_t": -0.1}.items():
        error = found["standard_errors"]["free"]["q"][term]
        assert found["coefficients"]["free"]["q"][term] == pytest.approx(truth, abs=4 * error)
    for layout in [
        (data[:300], data[300:], *TIME),
        (data.sort_values("t", kind="stable"), *TIME, "--trial", "run"),
        (data, "--rate", 20, "--trial", "run"),
        (data.assign(t=1000 * data.t), "--time", "t / 1000", "--trial", "run"),
    ]:
        assert record(*layout, *MODEL)["theta"] == pytest.approx(found["theta"], rel=1e-7)


def test_a_state_may_be_an_expression_and_smoothing_is_reported(run, data):
    table = data.assign(angle=np.rad2deg(data.q)).drop(columns="q")
    model = ("--states", "q = deg2rad(angle)", "--order", 2, "--degree", 2, "--prior", "q[q] = -4")
    _, out, _ = run(table, *TIME, "--trial", "run", *model, "--window", 20)
    assert "windows of 20 samples" in out
    assert "smoothed velocity and may be slightly biased: 'q_t**2'" in " ".join(out.split())


def test_a_misspelt_trial_is_not_dropped_in_silence(run, data):
    data.loc[7, "run"] = "B"
    assert (
        "Warning: Left out 1 of the trajectories" in run(data, *TIME, "--trial", "run", *MODEL)[1]
    )


def test_without_times_a_blank_line_is_not_closed_up(run, data, tmp_path):
    cells = [f"{q:.5f}" for q in data.q[:300]]
    cells[150] = ""
    (tmp_path / "q.csv").write_text("\n".join(["q", *cells]))
    status, out, _ = run(tmp_path / "q.csv", "--rate", 20, *MODEL, "--json")
    assert status == 0
    assert json.loads(out)["summary"]["noise"]["q"] == pytest.approx(0.005, rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (TIME, "at row 302 of 0.csv.\nSort the samples by time. If there are several trajectories"),
        ((), "either --time"),
        ((*TIME, "--degree", 2), "either --terms"),
        (("--time", "time"), "In 0.csv: There is no column 'time'"),
        (("--time", "t (s)"), "If it is a column, write its name without the unit."),
        ((*TIME, "--trial", "run", "--window", 7.5), "whole number"),
    ],
)
def test_bad_input_exits_with_its_cause(run, data, options, message):
    status, out, err = run(data, *options, *MODEL)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    ("file", "angle", "stiffness", "damping", "windows"),
    [
        ("pendulum_encoder.csv", "theta", 64.22, 0.0672, (12, 96)),
        ("pendulum_tracker.txt", "func", -19.47, 0.0122, (12, 48)),
    ],
)
def test_real_pendulums(record, public_data, file, angle, stiffness, damping, windows):
    options = (public_data / file, *TIME, "--states", f"q = {angle}", "--order", 2)
    options += ("--terms", "1, sin(q), q_t", "--prior", "hamiltonian")
    found = record(*options)
    assert found["rejected"]
    for kind in "free", "spade":
        assert found["coefficients"][kind]["q"]["sin(q)"] == pytest.approx(stiffness, rel=0.01)
        assert found["coefficients"][kind]["q"]["q_t"] == pytest.approx(-damping, rel=0.2)
    for window in windows:
        errors = record(*options, "--window", window)["se_free"]
        assert errors == pytest.approx(found["se_free"], rel=0.15)


def test_the_silverbox(record, public_data):
    found = record(
        *(public_data / "silverbox.csv", "--rate", 610.35, "--states", "V2", "--inputs", "V1"),
        *("--order", 2, "--terms", "1, V2, V2^3, V2_t, V1", "--q", 0.05),
        *("--prior", "lossless: hamiltonian", "--prior", "linear: V2[V2^3] = 0"),
    )
    assert found["relaxed"] == ["lossless", "linear"]
    assert found["theta"] == pytest.approx([-998, -1.843e5, -7.3e5, -41.9, 1.86e5], rel=0.02)


def test_a_pendulum_with_gaps_is_damped(record, public_data):
    found = record(
        *(public_data / "real_pend_h_1.txt", "--columns", "trial, t, q, v", *TIME),
        *("--states", "q", "--order", 2, "--terms", "1, sin(q), q_t", "--prior", "hamiltonian"),
    )
    t = np.loadtxt(public_data / "real_pend_h_1.txt", comments="%")[:, 1]
    assert found["rejected"]
    assert found["theta"][2] == pytest.approx(2 * np.log(0.83 / 1.47) / np.ptp(t), rel=0.2)


@pytest.mark.parametrize(
    ("file", "time", "states"),
    [("hudson-bay-lynx-hare.csv", "Year", "Lynx, Hare"), ("pinene.csv", "time", "a.pin, dipen")],
)
def test_short_recordings_get_no_verdict(run, public_data, file, time, states):
    options = ("--time", time, "--states", states, "--degree", 1, "--prior", "conserved")
    status, _, err = run(public_data / file, *options)
    assert status == 2
    assert "too short" in err


@pytest.mark.parametrize("lost", [[70], range(70, 110), range(70, 300, 9)])
@pytest.mark.parametrize(("name", "unit"), [("t", 1), ("shot", 20)])
def test_a_rate_on_lost_rows_names_the_clock(run, data, lost, name, unit):
    table = data.assign(**{name: data.pop("t") * unit}).drop(index=lost)
    _, _, err = run(table, "--rate", 20, "--trial", "run", *MODEL)
    assert f"The column '{name}' looks like a time" in err
    assert "first at row 72 of 0.csv" in err
    assert "--time" in err


def test_rounded_times_and_other_rising_columns_pass_with_a_rate(run, data):
    table = data.assign(t=(data.t / 40).round(3), distance=data.q.abs().cumsum())
    assert run(table, "--rate", 800, "--trial", "run", *MODEL)[::2] == (0, "")


@pytest.mark.parametrize(("terms", "remedy"), [("q, q_t", "add --order 2"), ("q, u", "--inputs")])
def test_an_unknown_variable_names_its_option(run, data, terms, remedy):
    assert remedy in run(data, *TIME, "--states", "q", "--terms", terms, "--prior", "odd")[2]


@pytest.mark.parametrize(
    "options",
    [
        (*TIME, "--from", 2, "--to", 12),
        ("--rate", 20, "--from", 2, "--to", 12),
        ("--time", "stamp", "--from", 2, "--to", "2024-03-01 00:00:07"),
        ("--time", "clock", "--from", "23:59:57", "--to", "00:00:07"),
    ],
)
def test_a_range_of_time_is_as_if_the_rest_were_cut(record, data, options):
    stamps = pd.Timestamp("2024-02-29 23:59:55") + pd.to_timedelta(data.t.round(2), "s")
    data = data.assign(stamp=stamps, clock=stamps.dt.strftime("%H:%M:%S.%f"))[:300]
    cut = record(data[data.t.between(2, 12)], *TIME, *MODEL)
    found = record(data, *options, *MODEL)
    assert found["theta_free"] == pytest.approx(cut["theta_free"], rel=1e-6)


@pytest.mark.parametrize(
    ("bound", "message"), [(99, "from 0 to 14.95"), ("soon", "Cannot read"), ("9:00:00", "numbers")]
)
def test_a_bad_range_is_refused(run, data, bound, message):
    status, _, err = run(data[:300], *TIME, "--from", bound, *MODEL)
    assert status == 2
    assert message in err


def test_the_advice_on_a_delay_mends_the_fit(record):
    u, decay = np.repeat([0.0, 3, 1, 4, 0, 2], 100), np.exp(-1 / 40)
    x = signal.lfilter([0, 0, 0, 0, 1 - decay], [1, -decay], u)
    table = pd.DataFrame({"x": np.random.default_rng(0).normal(x, 0.01), "u": u})
    model = ("--rate", 1, "--states", "x", "--terms", "x, u", "--prior", "x[x] = -1/40")
    (warning,) = record(table, *model, "--inputs", "u")["warnings"]
    advice = warning.split('"')[1]
    mended = record(table, *model, "--inputs", advice)
    assert (advice, mended["summary"]["fits"]) == ("u = lag(u, 3)", True)
    assert mended["theta_free"][0] == pytest.approx(-1 / 40, abs=4 * mended["se_free"][0])


@pytest.mark.parametrize("part", [(), ("--to", 21.4), ("--from", 21.2)])
def test_a_ring_down_says_first_that_its_terms_do_not_fit(run, public_data, part):
    options = ("--time", "X * 0.002", "--states", "CH2", "--order", 2, "--terms", "1, CH2, CH2_t")
    _, out, _ = run(public_data / "ringdown.csv", *options, *part, "--prior", "hamiltonian")
    assert out.startswith("Warning: The model does not fit")


@pytest.mark.parametrize("terms", ["`{0}`, `{0}_t`", "`{0}`, 2*`{0}`"])
def test_control_characters_are_spelled_out(run, data, tmp_path, terms):
    name, plot = "a\x1b[2J\x9bb", tmp_path / "fit.svg"
    options = ("--states", f"`{name}`", "--order", 2, "--terms", terms.format(name), "--plot", plot)
    table = data[:300].rename(columns={"q": name})
    status, out, err = run(table, *TIME, *options, "--prior", "hamiltonian")
    assert r"a\x1b[2J\x9bb" in out + err
    assert (out + err).replace("\n", "").isprintable()
    if not status:
        minidom.parse(str(plot))


@pytest.mark.parametrize(("states", "cause"), [("S, q", "no column 'S'"), ("q", "variable 'S'")])
def test_a_state_that_was_not_measured_is_led_to_a_solver(run, data, states, cause):
    status, _, err = run(data, *TIME, "--states", states, "--terms", "S*q, q", "--prior", "odd")
    assert status == 2
    assert cause in err
    assert "sj.fit_model and a solver" in err


@pytest.mark.parametrize("states", ["S, q", "q, S"])
def test_python_is_led_there_too(data, states):
    with pytest.raises(ValueError, match=r"sj\.fit_model and a solver"):
        fit_trajectories(polynomial(states, 1), data.t[:300], data[["q"]][:300], "odd")
