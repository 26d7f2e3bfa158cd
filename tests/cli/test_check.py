"""``spade-jax check`` fails once a number is wrong. The notebook's test runs all of it."""

import numpy as np
import pytest

from spade_jax import kernels
from spade_jax._self_test import running
from spade_jax.cli.main import main


def slightly_wrong(fit):
    return fit._replace(p_value=fit.p_value * (1 + 1e-7))


def not_a_number(fit):
    return fit._replace(theta=fit.theta * np.nan)


def crashing(_):
    raise RuntimeError("no such kernel")


@pytest.mark.parametrize(
    ("fault", "words"),
    [(slightly_wrong, "WRONG 1e-07"), (not_a_number, "WRONG nan"), (crashing, "no such kernel")],
)
def test_a_planted_fault_is_named_and_fails_the_command(fault, words, capsys, monkeypatch):
    real, name = kernels.spade, "F test, by Cholesky"
    only = {name: running.checks()[name]}
    monkeypatch.setattr(running, "checks", lambda: only)
    monkeypatch.setattr(kernels, "spade", lambda *given, **named: fault(real(*given, **named)))
    assert main(["check", "--device", "cpu"]) == 1
    out = capsys.readouterr().out
    assert words in out
    assert f"Do not trust this setup: '{name}'" in out


def test_a_device_that_is_absent_is_refused(capsys):
    assert main(["check", "--device", "tpu"]) == 2
    assert "No tpu device is available" in capsys.readouterr().err
