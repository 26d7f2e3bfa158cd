"""The figure of a plan: the test's power and each estimate's risk, against the violation."""

from pathlib import Path

from matplotlib.figure import Figure

from spade_jax.decisions import Plan
from spade_jax.report import style


def plot_plan(plan: Plan, path: Path | str) -> None:
    """Write the figure, in the format that the file's name ends in."""
    style.write(lambda: plan_figure(plan), path)


def plan_figure(plan: Plan) -> Figure:
    """Both panels run from no violation to twice the detectable one."""
    figure, (power, risk) = style.panels()
    figure.suptitle(f"{plan.rows:,} rows, noise {plan.noise:.3g}, level {plan.alpha:g}")
    power.plot(plan.violations, plan.powers, color=style.BLACK)
    detectable = f"detectable with power {plan.power:g}: {plan.detectable:.3g}"
    power.plot(plan.detectable, plan.power, "o", color=style.BLACK, label=detectable)
    power.set(ylim=(0, 1.02), ylabel="chance of rejecting the prior", title="(a) Power")
    for method, curve in plan.risks.items():
        look = style.look_of("adaptive" if method == "spade" and not plan.gate else method)
        risk.plot(plan.violations, curve, color=look.colour, label=look.label)
    crossover = f"crossover: {plan.crossover:.3g}"
    risk.axvline(plan.crossover, color=style.GREY, linewidth=0.8, label=crossover)
    # The hard fit's risk grows without bound, and would flatten the other two.
    top = 1.6 * max(plan.risks["free"].max(), plan.risks["spade"].max())
    risk.set(ylim=(0, top), ylabel="mean squared error of the fitted values", title="(b) Risk")
    for panel in power, risk:
        panel.set_xlim(0, plan.violations[-1])
        panel.set_xlabel("violation (rms shift in the fitted values)")
        panel.locator_params(axis="x", nbins=6)
        panel.legend(loc="lower right")
    return figure
