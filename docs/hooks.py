"""What MkDocs adds to the Markdown here: the reference, typeset equations, and outside files."""

import inspect
import re
from html import unescape
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import spade_jax as sj
from spade_jax import decisions
from spade_jax.cli.main import app

ROOT = Path(__file__).parents[1]
# Pages link to these as ../figures and so on, which also works in a checkout.
OUTSIDE = (
    *("figures/*.md", "figures/*.p[nd][gf]", "figures/tables/*.[ct][se][vx]"),
    *("examples/*.*", "experiments/**/*.py"),
)
RESULTS = [getattr(decisions, name) for name in decisions.__all__ if name[0].isupper()]


class FencedExamples(griffe.Extension):
    """Docstrings end in bare doctests, which Markdown would take for quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"(?m)^>>> .*(?:\n.+)*", "```pycon\n\\g<0>\n```", obj.docstring.value
            )


def on_files(files: Files, config: Any) -> Files:
    for path in (path for pattern in OUTSIDE for path in ROOT.glob(pattern)):
        files.append(
            File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path))
        )
    for name, text in reference().items():
        files.append(File.generated(config, f"reference/{name}.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    # In a checkout a result's class is read in its source, and on the site in the reference.
    markdown = re.sub(
        r"\[`(\w+)`\]\(\.\./spade_jax/decisions/(\w+)\.py\)",
        r"[`\1`](reference/results.md#spade_jax.decisions.\2.\1)",
        markdown,
    )
    return re.sub(r"\]\(\.\./(figures|examples|experiments)/", r"](\1/", markdown)


def on_page_content(html: str, **_: Any) -> str:
    """LaTeX becomes MathML, which browsers typeset with no script and no network."""

    def typeset(match: re.Match[str]) -> str:
        return convert(unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(r'(?s)<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, html)


def reference() -> dict[str, str]:
    """A page for the package, for each of its public modules, and for the commands."""
    members = {name: getattr(sj, name) for name in sj.__all__}
    modules = {name: own for name, own in members.items() if inspect.ismodule(own)}
    modules["report"] = sj.report.style
    pages = {
        "sj": _page(
            "sj", [own for own in members.values() if callable(own) and own is not sj.Prior]
        )
    }
    pages["results"] = _page("Results of decisions", RESULTS)
    for name, module in modules.items():
        defined = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        exported = [getattr(module, own) for own in getattr(module, "__all__", defined)]
        pages[name] = _page(module.__name__.replace("spade_jax", "sj"), exported, module.__doc__)
    pages["montecarlo"] += "\n\n::: spade_jax.montecarlo.search.SearchResult"
    pages["report"] += "\n\n::: spade_jax.report.dynamics.plot_dynamics"
    pages["report"] += "\n\n::: spade_jax.report.dynamics.plot_pde"
    return pages | {
        "commands": re.sub(r"(?s)## Table of Contents.*?(?=\*\*Commands)", "", app.generate_docs())
    }


def _page(title: str, objects: list[Any], opening: str | None = None) -> str:
    entries = [f"::: {own.__module__}.{own.__name__}" for own in objects if callable(own)]
    return "\n\n".join([f"# {title}", opening or "", *entries])
