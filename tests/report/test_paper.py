"""What ``reproduce`` writes, read as its reader would."""

import re

import pandas as pd
import pytest

import spade_jax as sj
from spade_jax.report import style
from spade_jax.report.studies import FIGURES

TABLES = ["prototype_risk", "duffing_rmse", "cross_validation", "linear_priors", "subset_discovery"]


@pytest.fixture(scope="module")
def page(reproduction):
    return (reproduction / "README.md").read_text("utf-8")


def test_six_figures_and_five_tables_are_linked(reproduction, page):
    links = set(re.findall(r"\]\(([^#)]+)\)", page))
    assert sorted(link[-3:] for link in links) == sorted(["png", "pdf"] * 6 + ["csv", "tex"] * 5)
    assert all((reproduction / link).stat().st_size for link in links)


@pytest.mark.parametrize("name", TABLES)
def test_a_table_has_the_same_rows_in_each_format(reproduction, name):
    path = reproduction / "tables" / name
    table, latex = pd.read_csv(path.with_suffix(".csv")), path.with_suffix(".tex").read_bytes()
    assert table.notna().all(axis=None)
    assert path.with_suffix(".md").read_text("utf-8").count("\n|") == len(table) + 2
    assert latex.count(rb"\\") == len(table) + 1
    assert latex.isascii()


def test_tables_hold_the_runs_own_numbers(reproduction):
    table = pd.read_csv(reproduction / "tables" / "prototype_risk.csv", index_col="delta")
    row = sj.load(reproduction / "prototype").select("risk", "cv", delta=0.4).iloc[0]
    cells = table.loc[0.4, ["cross-validation", "cross-validation se"]]
    assert cells.tolist() == pytest.approx([row["mean"], row["se"]])


def test_the_page_owns_up_to_differences(page):
    assert re.search(r"\| crossover δ \| 0.354 \| 0.(39|40).* \| \*\*no\*\* \|", page)
    assert re.search(r"\| risk at δ = 0.4: hard \| 0.256 \| 0.25.* \| yes \|", page)
    differing = re.findall(r"^\| (.+?) \|.* \*\*no\*\* \|$", page, re.MULTILINE)
    explained = re.findall(r"^- Ours is \w+: (.+)\.$", page, re.MULTILINE)
    assert sorted(differing) == sorted(explained)


@pytest.mark.parametrize("name", ["prototype", "duffing", "subset"])
def test_panels_are_labelled_and_a_method_keeps_its_colour(reproduction, name):
    colours = {look.label: look.colour for look in style.METHODS.values()}
    draw, _ = FIGURES[name]
    figures = draw(sj.load(reproduction / name))
    panels = [panel for figure in figures.values() for panel in figure.axes]
    assert all(panel.get_ylabel() and panel.collections for panel in panels)
    drawn = {(line.get_label(), line.get_color()) for panel in panels for line in panel.lines}
    methods = {pair for pair in drawn if pair[0] in colours}
    assert len(methods) >= 3
    assert methods <= colours.items()
