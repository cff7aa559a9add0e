"""The tutorial works as written, and the manual's links lead somewhere."""

import re
import shlex
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)

# A block of the tutorial is skipped if it installs labapp or has a command that waits for the user.
SKIPPED = re.compile(r"^(pip install|labapp (gui|monitor|simulate))\b", re.MULTILINE)


def blocks(page, language):
    found = FENCED.findall(page.read_text(encoding="utf-8"))
    return [text for name, text in found if name == language]


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def links(page):
    """Return each relative link or picture as a path and an anchor."""
    targets = re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`]*`", "", prose(page)))
    return [
        ((page.parent / unquote(url.path or page.name)).resolve(), unquote(url.fragment))
        for url in map(urlsplit, targets)
        if not url.scheme
    ]


def anchors(page):
    """Return the anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ +(.+?) *$", prose(page), re.MULTILINE)
    counts = Counter(re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings)
    return {f"{name}-{n}" if n else name for name, count in counts.items() for n in range(count)}


def test_the_tutorial_runs_and_leaves_a_report(cli):
    tutorial = DOCS / "tutorial.md"
    outputs = []
    for block in blocks(tutorial, "sh"):
        if SKIPPED.search(block):
            continue
        for line in block.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert program == "labapp", line
            outcome = cli(*arguments)
            assert outcome.status == 0, f"{line}\n{outcome.err}"
            outputs.append(outcome.out)

    assert "<img" in Path("first.html").read_text(encoding="utf-8")
    # The digits may differ between computers, so only the names of the lines are compared.
    (summary,) = blocks(tutorial, "text")
    for line in summary.splitlines():
        assert line.strip().split("  ")[0] in outputs[0]
    assert "dropped: 63-77" in outputs[0]
    assert "not resolved" in outputs[-1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_resolve(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and path.suffix == ".md" and anchor not in anchors(path))
    ]
    assert not broken


def test_the_contents_list_every_page():
    contents = DOCS / "README.md"
    listed = {path for path, _ in links(contents)} | {contents.resolve()}
    assert not [page.name for page in DOCS.glob("*.md") if page.resolve() not in listed]
