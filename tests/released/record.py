"""Describe what a program can rely on: names, arguments, flags, config keys and seeded numbers.

At a release, ``python tests/released/record.py`` writes the description to ``VERSION.json``.
"""

import dataclasses
import inspect
import json
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
from pydantic import BaseModel

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.cli.main import app
from spade_jax.lookup import resolve
from spade_jax.studies import BUILT_IN, PAPER

MODULES = ("", ".dynamics", ".features", ".kernels", ".montecarlo", ".nn", ".priors")
# Classes that a program meets as results, without importing them.
RESULTS = (
    "decisions.results",
    "decisions.fit",
    "decisions.select",
    "decisions.discover",
    "decisions.plan",
    "dynamics.model",
    "montecarlo.search",
)
REQUIRED = "required"
# How the kernels talk to a prior. The reference leaves it out, and a release does not promise it.
MACHINERY = re.compile(
    r"(Prior|Inequalities)\.(restrict|split|named|conditioned|shifted|linear|explain|is_\w*ed)$"
)


def names():
    """Each public name, with its arguments if it is called, and ``None`` otherwise."""
    found = {
        "report.dynamics.plot_dynamics": import_module("spade_jax.report.dynamics").plot_dynamics
    }
    for suffix in MODULES:
        module = import_module(f"spade_jax{suffix}")
        found |= {f"{suffix}.{name}"[1:]: getattr(module, name) for name in module.__all__}
    style = import_module("spade_jax.report.style")
    for name, value in vars(style).items():
        if name[0] != "_" and (name.isupper() or _is_from(value, style)):
            found[f"report.style.{name}"] = value
    described = {}
    for name, value in found.items():
        described[name] = _arguments(value)
        if inspect.isclass(value):
            described |= {f"{name}.{member}": how for member, how in _members(value).items()}
    for module in (import_module(f"spade_jax.{name}") for name in RESULTS):
        for name, value in vars(module).items():
            if inspect.isclass(value) and name[0] != "_" and _is_from(value, module):
                described |= {f"{name}.{member}": how for member, how in _members(value).items()}
    return described


def flags():
    """Each command's flags, with their defaults."""
    found = {}
    for command in (name for name in app if not name.startswith("-")):
        for argument in app[command].assemble_argument_collection().filter_by(show=True):
            default = _default(argument.field_info.default)
            found |= {f"{command} {flag}": default for flag in argument.names}
    return found


def config_keys():
    """Each built-in study's keys, with their defaults."""
    return {
        f"{study} {key}": repr(value)
        for study in BUILT_IN
        for key, value in resolve(study, {})[1].flat().items()
    }


def draws(dtype):
    """What each sampler gives for one key."""

    def draw(key):
        design = sj.kernels.cholesky_factor(*mc.gaussian_rows(key, 9, 2))
        shapes = (), (5,), (3, 4), (2, 3), (3, 3), (3, 2, 3)
        return {f"normal {shape}": mc.normal(key, shape) for shape in shapes} | {
            "split": [jax.random.key_data(part) for part in mc.split(key, 3)],
            "uniform": mc.uniform(key, (2, 3), -1.0, 2.0),
            # Enough at few degrees of freedom that some candidates are rejected.
            "chisquare": mc.chisquare(key, np.resize([1, 1.5, 2, 2, 2, 64, 1e6], 77)),
            "gaussian_rows": mc.gaussian_rows(key, 5, 3, 2.0),
            "gaussian_factor": mc.gaussian_factor(key, 20, 5, 2.0)[:3],
            "noise_factor": mc.noise_factor(key, design, 2.0)[:3],
        }

    with jax.enable_x64(dtype == "float64"):
        drawn = jax.device_get(jax.jit(draw)(jax.random.key(2026)))
    return {
        name: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(value)]).tolist()
        for name, value in drawn.items()
    }


def means(results):
    """Each mean of a run at its last grid point, less the network's, which rounding moves."""
    last = {axis: values[-1] for axis, values in results.config.grid.items()}
    rows = results.table.loc[(results.table[list(last)] == list(last.values())).all(axis=1)]
    return {f"{r.metric} {r.method}": r.mean for r in rows.itertuples() if r.method != "mlp"}


def _is_from(value, module):
    return getattr(value, "__module__", None) == module.__name__


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("spade_jax")]
    members = {name: value for base in reversed(ours) for name, value in vars(base).items()}
    fields = list(kind.model_fields) if issubclass(kind, BaseModel) else []
    if dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind)]
    methods = {
        name: None if isinstance(value, property | cached_property) else getattr(kind, name)
        for name, value in members.items()
        if (name[0] != "_" or name in ("__call__", "__and__")) and name != "model_config"
    }
    public = dict.fromkeys(name for name in fields if name[0] != "_")
    return public | {name: _arguments(value) for name, value in methods.items()}


def _arguments(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, int)):
        return None
    is_layer = inspect.isclass(value) and value.__module__.startswith("spade_jax.nn")
    parameters = inspect.signature(value.__init__ if is_layer else value).parameters.values()
    return [f"{p.name} {p.kind.name.lower()} {_default(p.default)}" for p in parameters]


def _default(value):
    return REQUIRED if value is inspect.Parameter.empty else re.sub(" at 0x\\w+", "", repr(value))


if __name__ == "__main__":
    small = {"duffing": {"mlp_replications": 0}}
    description = {
        "names": {name: how for name, how in names().items() if not MACHINERY.search(name)},
        "flags": flags(),
        "config keys": config_keys(),
        "draws": {dtype: draws(dtype) for dtype in ("float32", "float64")},
        "means": {
            study: means(sj.run(study, settings=small.get(study), replications=10_000))
            for study in PAPER
        },
    }
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in section.items())
        for title, section in description.items()
    )
    text = "{" + "\n},\n".join(sections) + "\n}}\n"
    Path(__file__).with_name(f"{sj.__version__}.json").write_text(text)
