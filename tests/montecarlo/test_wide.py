import math

import pytest

from spade_jax._text import rounded
from spade_jax.montecarlo import Config, Results


def results_of(grid, *rows):
    config = Config(study="mine", grid=grid)
    header = ",".join([*config.columns().values(), "metric,method,mean,se,n,failed"])
    return Results(config, "\n".join([header, *(f"{row},10,0" for row in rows)]), {})


@pytest.mark.parametrize(
    ("value", "se", "text"),
    [
        (0.05004, 0.000996, "0.0500 (0.0010)"),
        (-0.00001, 0.02, "0.000 (0.020)"),
        (1.7e9 + 0.25, 0.031, "1700000000.250 (0.031)"),
        (-2.5e12, 3e10, "-2.500e+12 (3.0e+10)"),
        (1e-30, 2e-20, "0 (2.0e-20)"),
        (1.0, 0.0, "1 (0)"),
        (0.5, math.nan, "0.5 (n/a)"),
        (math.nan, math.nan, "n/a"),
    ],
)
def test_a_number_is_rounded_to_its_error(value, se, text):
    assert rounded(value, se) == text


def test_methods_are_the_columns():
    rows = ["20,bias,ml,-0.1234,0.011", "20,bias,firth,0.02,0.011", "20,rate,,0.5,0.1"]
    results = results_of({"n": [20, 40]}, *rows, "40,bias,ml,2e-12,1e-13")
    assert results.to_markdown() == (
        "| metric | n   |                 ml |         firth |       value |\n"
        "| ------ | --- | -----------------: | ------------: | ----------: |\n"
        "| bias   | 20  |     -0.123 (0.011) | 0.020 (0.011) |             |\n"
        "| bias   | 40  | 2.00e-12 (1.0e-13) |               |             |\n"
        "| rate   | 20  |                    |               | 0.50 (0.10) |\n"
    )
    assert results.to_latex("bias").splitlines()[2:6] == [
        r"metric & n & ml & firth \\",
        r"\midrule",
        r"bias & 20 & $-0.123$ ($0.011$) & $0.020$ ($0.011$) \\",
        r"bias & 40 & $2.00 \times 10^{-12}$ ($1.0 \times 10^{-13}$) &  \\",
    ]


def test_without_methods_the_metrics_are_the_columns():
    results = results_of({"kind": ["NA"]}, "NA,size,,0.05,0.002", "NA,power,,0.8,0.004")
    assert results.wide("power", "size").to_dict("records") == [
        {"kind": "NA", "power": "0.8000 (0.0040)", "size": "0.0500 (0.0020)"}
    ]


def test_labels_stay_text():
    results = results_of({}, r"[a](b) <i>|*x_y* _z_ $1$,\input{f} 5% & σ~^#,1,0.1")
    assert r"\[a\](b) &lt;i&gt;\|\*x_y\* \_z\_ \$1\$" in results.to_markdown()
    latex = results.to_latex()
    assert (
        r"\textbackslash{}input\{f\} 5\% \& $\sigma$\textasciitilde{}\textasciicircum{}\#" in latex
    )
    assert r"{[}a{]}(b) \textless{}i\textgreater{}\textbar{}{*}x\_y{*} \_z\_ \$1\$" in latex
