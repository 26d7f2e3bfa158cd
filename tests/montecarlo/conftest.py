import functools

import jax
import pytest

import spade_jax as sj
from spade_jax.montecarlo._runner import jobs
from spade_jax.montecarlo._runner.program import Program
from spade_jax.montecarlo._runner.progress import Progress
from spade_jax.montecarlo._runner.sizing import Code


def scaled_uniform(key, point):
    x = point.shift + point.width * jax.random.uniform(key)
    return {"moment": {"first": x, "second": x * x}, "details": {"x": x}}


@pytest.fixture
def run(monkeypatch):
    """``sj.run`` of a tiny study, which is traced once for all tests, as a built-in one is."""
    monkeypatch.setattr(jobs, "is_built_in", lambda trial: trial is scaled_uniform)
    defaults = {"settings": {"width": 1.0}, "grid": {"shift": [0.0, 2.0]}, "replications": 5003}
    return functools.partial(sj.run, scaled_uniform, **defaults, figures=False)


@pytest.fixture
def interrupted(run, monkeypatch):
    """``run``, with Ctrl-C pressed once a share of the work is done."""

    def start(folder, share=0.3, **options):
        def show(self, done):
            if done >= share:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(Progress, "show", show)
            with pytest.raises(KeyboardInterrupt):
                run(folder, **options)

    return start


@pytest.fixture(params=[Code.QUICK, Code.TUNED], ids=["opening", "tuned"])
def either_code(request, monkeypatch):
    """Runs a test with the sums taken by NumPy, and again with them compiled, as in a long run."""
    monkeypatch.setattr(Program, "code_for", lambda *_: request.param)


@pytest.fixture
def contents():
    """The files of a folder with their bytes, less the lock."""
    return lambda folder: {p.name: p.read_bytes() for p in folder.iterdir() if p.suffix != ".lock"}


@pytest.fixture
def compilations():
    """A list that grows by one each time that XLA compiles a study."""
    seen = []

    def listen(event, *_, fun_name="", **__):
        if "backend_compile" in event and fun_name in ("jit(_numbers)", "jit(_sums)"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
