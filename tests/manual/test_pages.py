"""Runs each page's `sh` and `python` blocks in order. A `yaml` block that starts `# NAME` is saved as that file."""

import re
import shlex
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(sh|python|yaml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
FILE_NAME = re.compile(r"# ([\w.-]+\.(?:yaml|py))\n")


def name(page):
    return page.relative_to(ROOT).as_posix()


def run_command(cli, line):
    words = shlex.split(line, comments=True)
    if not words:
        return
    assert words[0] == "eisacq", line
    saved_as = words[-1] if words[-2] == ">" else None
    result = cli(*words[1 : -2 if saved_as else None])
    stated = re.search(r"# .*exit (\d+)", line)
    assert result.status == (int(stated[1]) if stated else 0), f"{line}\n{result.err}"
    if saved_as:
        Path(saved_as).write_text(result.out, "utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=name)
def test_the_examples_run(cli, page):
    names = {"__name__": "example"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if re.search(r"p2d|eisacq[ .]physics", code) and not find_spec("pybamm"):
            pytest.skip("the rest of this page needs the physics extra")
        if file := FILE_NAME.match(code):
            Path(file[1]).write_text(code, "utf-8")
        if language == "python":
            exec(compile(code, name(page), "exec"), names)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                run_command(cli, line)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        yield (page.parent / target).resolve() if target else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_somewhere(page):
    broken = [
        (to, anchor)
        for to, anchor in links(page)
        if not to.exists() or (anchor and anchor not in anchors(to))
    ]
    assert broken == []


def test_every_page_is_linked():
    assert set(PAGES[1:]) - {to for page in PAGES for to, _ in links(page) if to != page} == set()
