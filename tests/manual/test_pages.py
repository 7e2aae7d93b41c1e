"""What must hold of the manual's text. `make docs` checks the links between its pages."""

import re
from pathlib import Path

import pytest

from ded_stream.model.warnings import WARNING_CODES
from scripts.write_reference import pages

ROOT = Path(__file__).parents[2]
MAX_WORDS = 26_000


def text_of(path):
    return path.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def generated():
    return pages()


def test_the_reference_is_that_of_the_code(generated):
    for path, text in generated.items():
        assert text_of(path) == text, "run `make docs`"


def test_the_manual_is_short(generated):
    written = {ROOT / "README.md", *ROOT.glob("docs/**/*.md")} - set(generated)
    assert sum(len(text_of(path).split()) for path in written) <= MAX_WORDS


def test_each_warning_code_has_an_entry_in_troubleshooting():
    page = text_of(ROOT / "docs" / "troubleshooting.md")
    assert [code for code in WARNING_CODES if f"### `{code}`" not in page] == []


def test_the_readme_links_to_files_and_headings_that_exist():
    links = re.findall(r"\]\(([^)#]+)(?:#([^)]+))?\)", text_of(ROOT / "README.md"))
    assert len(links) > 10
    for target, anchor in links:
        assert (ROOT / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(ROOT / target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_code_points_only_to_pages_that_exist():
    files = [
        path for name in ("ded_stream", "deploy", "examples") for path in (ROOT / name).rglob("*")
    ]
    texts = [path.read_bytes() for path in files if path.is_file() and path.suffix != ".pyc"]
    named = {name.decode() for text in texts for name in re.findall(rb"docs/[\w/-]+\.md", text)}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []
