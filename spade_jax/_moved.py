"""Modules of earlier releases under their old names, for imports and for pickled results."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module, and those that it took in. A name without a dot was in the same package.
JOINED = {
    "cli.fit": "plan",
    "cli.options": "cli._shared.counts cli._shared.deciding cli._shared.running",
    "cli.recordings": "cli._shared.clocks cli._shared.recordings",
    "cli.studies": "plot replay reproduce run table",
    "decisions._diagnostics.cautions": "coordinates",
    "decisions._diagnostics.residuals": "outliers",
    "decisions._models.curve_fit": "deciding",
    "decisions._regression.least_squares": "inputs",
    "decisions._regression.levels": "mentions",
    "decisions._regression.model": "lags",
    "decisions._regression.problem": "noise",
    "decisions._summary.estimates": "intervals",
    "decisions._summary.wording": "opening operators",
    "decisions.fitted": "decisions._regression.choice "
    "decisions._regression.hypotheses "
    "decisions._regression.testing",
    "dynamics._misfit": "dynamics._weak_form.delays dynamics._weak_form.missing_terms",
    "dynamics._weak_form.fitting": "identifiability",
    "dynamics._weak_form.terms": "held splines",
    "dynamics._weak_form.whitening": "variances",
    "dynamics._weak_form.windows": "width",
    "dynamics.recording": "derivatives",
    "dynamics.simulation": "shooting",
    "features.expression": "formulas",
    "features.tree": "parser",
    "kernels.covariances.autoregression": "likelihood",
    "kernels.covariances.interface": "classical multivariate",
    "kernels.covariances.timeline": "series",
    "kernels.deciding.assembly": "spade",
    "kernels.deciding.gate": "ftest shrinkage",
    "kernels.deciding.several": "discovery selection",
    "kernels.distributions.theory": "noncentral",
    "kernels.fitting.factor": "responses",
    "kernels.internals.fingerprint": "montecarlo._storage.fingerprint",
    "kernels.internals.jaxprs": "montecarlo._runner.constants montecarlo._runner.jaxprs",
    "kernels.internals.repairs": "montecarlo._runner.repairs",
    "kernels.internals.routine": "kernels.primitives.routine kernels.primitives.sharding",
    "kernels.internals.settings": "montecarlo._runner.environment",
    "kernels.internals.stand_ins": "montecarlo._runner.exponentials montecarlo._runner.loops "
    "montecarlo._runner.random_bits montecarlo._runner.sorts",
    "kernels.internals.tracing": "kernels.models.blocks kernels.models.tracing",
    "kernels.internals.twins": "montecarlo._runner.products montecarlo._runner.twins",
    "kernels.models.curve": "keywords layout",
    "kernels.models.fits": "implicit refitted",
    "kernels.primitives.streams": "threefry montecarlo._streams",
    "kernels.primitives.triangular": "least_squares",
    "kernels.priors.interface": "guarding",
    "kernels.priors.operators": "structured",
    "kernels.priors.prior": "echelon",
    "kernels.priors.projection": "tangents",
    "montecarlo._runner.checks": "cautions",
    "montecarlo._runner.executors": "devices",
    "montecarlo._runner.outputs": "failures",
    "montecarlo._runner.program": "conversions",
    "montecarlo._statistics.quantiles": "sketch",
    "montecarlo._storage.code": "sources",
    "montecarlo._storage.continuity": "resuming",
    "montecarlo._storage.folder": "identity migration",
    "montecarlo.config": "grid",
    "montecarlo.counts": "_binomial",
    "montecarlo.results": "montecarlo._runner.tabulation sample_table wide",
    "montecarlo.run": "replay sample",
    "nn.networks": "training",
    "nn.separation": "orbits",
    "nn.spans": "terms",
    "nn.streaming": "_rows",
    "priors.curved": "one_sided",
    "priors.derivation": "priors._derivation.points priors._derivation.reduction",
    "priors.energy": "masses",
    "priors.equations": "coefficients",
    "priors.hypothesis": "parameters",
    "priors.lossless": "accelerations",
    "report.decision": "model planning",
    "report.evidence": "scales",
    "report.paper.comparison": "readme",
    "report.paper.tables": "estimates formats",
    "report.studies.further_studies": "curved levels neural_fields rules trajectories",
    "report.studies.paper_studies": "calibration discovery duffing prototype sweeps",
    "studies._shared.oscillator": "quadrature rows",
    "studies._shared.rivals": "studies._rivals.blends studies._rivals.cross_validation",
    "studies._shared.sweep": "calibration risks",
    "studies._shared.systems": "recordings",
    "studies.neural_fields": "studies._shared.fields",
    "studies.nonlinear": "studies._shared.curves",
    "tables._reader.delimited": "body layout",
    "tables.cells": "labels",
    "tables.evaluation": "factors",
    "tables.files": "examples options",
    "tables.table": "columns",
    "tables.timeline": "disorder",
    "tables.times": "dates",
}
HOMES = {
    f"spade_jax.{old if '.' in old else new.rpartition('.')[0] + '.' + old}": f"spade_jax.{new}"
    for new, joined in JOINED.items()
    for old in joined.split()
}
PACKAGES = {old.rpartition(".")[0] for old in HOMES}


class OldNames(MetaPathFinder, Loader):
    """Python asks this finder last, so it sees only the names that no longer have a file."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if name in HOMES or name in PACKAGES:
            return ModuleSpec(name, self, is_package=name in PACKAGES)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if home := HOMES.get(module.__name__):
            sys.modules[module.__name__] = import_module(home)
