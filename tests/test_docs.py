import inspect
import re
from pathlib import Path

import jax
import pytest

import spade_jax as sj
from spade_jax import decisions

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, was_x64 = {"__name__": "__main__"}, jax.config.jax_enable_x64
    try:
        for number, example in enumerate(examples(page), 1):
            exec(compile(example, f"{page.name}, example {number}", "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", was_x64)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def public_objects():
    modules = [sj, decisions, *(getattr(sj, name) for name in sj.__all__)]
    exported = (getattr(own, name) for own in modules for name in getattr(own, "__all__", ()))
    style = (
        own for own in vars(sj.report.style).values() if inspect.getmodule(own) is sj.report.style
    )
    return [own for own in (*exported, *style) if callable(own)]


def test_every_public_name_has_its_arguments_its_result_and_an_example():
    lacking = []
    for own in public_objects():
        wanted = [">>> ", "(Args|Attributes):"]
        if inspect.isfunction(own):
            signature = inspect.signature(own)
            wanted = [">>> ", *(rf"\b{name}: " for name in signature.parameters)]
            wanted += ["Returns:"] * (signature.return_annotation is not None)
        lacking += [
            (own.__name__, part) for part in wanted if not re.search(part, own.__doc__ or "")
        ]
    assert lacking == []
