"""The manual's examples run, and print what the manual shows.

A ``python`` block runs, and a ``text`` block right below it is its output. In a ``console`` block
each ``$ spade-jax`` command runs, and any lines below it are its output. ``...`` stands for any
text. A block with ``title="NAME"`` is saved as that file. With ``REWRITE_DOCS=1`` in the
environment, an output that does not match is replaced, and so is each picture that the page both
draws and shows.
"""

import doctest
import os
import re
import shlex
import shutil
from pathlib import Path

import jax
import pytest

from spade_jax.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r'^```(?P<language>\w+)(?: title="(?P<file>[^"]+)")?\n(?P<code>.*?)^```\n'
    r"(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
COMMAND = re.compile(r"^\$ spade-jax (?P<code>(?:.*\\\n)*.*)\n(?P<output>(?:(?!\$ ).*\n)*)", re.M)
LENIENCE = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def has_examples(page):
    return re.search(r"^```(python|console)", page.read_text("utf-8"), re.MULTILINE)


def steps(text, name):
    """Run each example in turn, and then give the match that holds its shown output."""
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(BLOCK.finditer(text), 1):
        if block["file"]:
            Path(block["file"]).write_text(block["code"], "utf-8")
        if block["language"] == "python":
            exec(compile(block["code"], f"{name}, block {number}", "exec"), namespace)
            yield block
        elif block["language"] == "console":
            for command in COMMAND.finditer(text, *block.span("code")):
                assert main(shlex.split(command["code"].replace("\\\n", ""))) == 0, command["code"]
                yield command


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
def test_the_examples_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, was_x64, wrong = page.read_text("utf-8"), jax.config.jax_enable_x64, []
    try:
        for step in steps(text, page.name):
            shown, printed = step["output"], capsys.readouterr().out
            if shown and not doctest.OutputChecker().check_output(shown, printed, LENIENCE):
                wrong.append((step.span("output"), printed))
    finally:
        jax.config.update("jax_enable_x64", was_x64)
    if os.environ.get("REWRITE_DOCS"):
        for (start, end), printed in reversed(wrong):
            text = text[:start] + printed + text[end:]
        page.write_text(text, "utf-8")
        for picture in tmp_path.glob("*.png"):
            if f"pictures/{picture.name})" in text:
                shutil.copy(picture, ROOT / "docs" / "pictures")
    else:
        assert not wrong, "\n".join(printed for _, printed in wrong)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
