import json

import pytest
from statsmodels.stats.power import TTestIndPower

from spade_jax.cli.main import main


@pytest.fixture
def plan(tmp_path, capsys, monkeypatch):
    """Plans the comparison of two groups of twenty, for which the t test's power is known."""
    file = tmp_path / "design.csv"
    file.write_text("treated,pilot\n" + "0,1\n0,3\n1,5\n1,7\n" * 10)

    def run(*options):
        model = ["--terms", "1, treated", "--prior", "no effect: [treated] = 0"]
        return main(["plan", str(file), *model, *map(str, options)]), *capsys.readouterr()

    return run


def test_two_groups_agree_with_statsmodels(plan):
    record = json.loads(plan("--sigma", 2, "--gap", 0.6, "--power", 0.9, "--json")[1])
    power = TTestIndPower().power
    assert power(record["detectable_gaps"]["[treated] = 0"] / 2, 20, 0.05) == pytest.approx(0.9)
    (need,) = record["needs"]
    assert need["power"] == pytest.approx(power(0.3, 20, 0.05))
    assert power(0.3, (need["rows"] - 1) / 2, 0.05) < 0.9 <= power(0.3, need["rows"] / 2, 0.05)


def test_a_pilot_gives_the_noise_and_the_plot_is_written(plan, tmp_path):
    status, out, _ = plan("--response", "pilot", "--plot", tmp_path / "plan.png")
    assert status == 0
    assert f"The noise is {(40 / 38) ** 0.5:.4g}, estimated" in " ".join(out.split())
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [(("--sigma", 1, "--response", "pilot"), "not both"), (("--power", 80), "between 0 and 1")],
)
def test_bad_input_exits_with_its_cause(plan, options, message):
    status, out, err = plan(*options)
    assert (status, out) == (2, "")
    assert message in err
