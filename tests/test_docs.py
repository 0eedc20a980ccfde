"""The manual's `sh` and `python` blocks run, and its links and column names hold."""

import gzip
import re
import shlex

import pytest

from tests.support import ROOT, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"(?s)```(sh|python)\n(.*?)```", page.read_text("utf-8"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    cli("demo", "-o", folder / "demo")
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, folder, monkeypatch, request):
    monkeypatch.chdir(folder)
    if page.name == "walkthrough.md":
        bsa = request.getfixturevalue("reference") / "bsa"
        (folder / "BSA1.mzML").write_bytes(gzip.decompress((bsa / "BSA1.mzML.gz").read_bytes()))
        (folder / "BSA1_OMSSA.idXML").symlink_to(bsa / "BSA1_OMSSA.idXML")
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        else:
            for line in re.findall(r"(?m)^(?:scripts/)?o18jax (.*)", code):
                cli(*shlex.split(line, comments=True))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text("utf-8"))
            assert anchor in [heading.lower().replace("`", "").replace(" ", "-") for heading in headings]


def test_every_column_is_explained(folder):
    explained = set(re.findall(r"`(\w+)`", (ROOT / "docs/outputs.md").read_text("utf-8")))
    for name in ("ions", "peptides", "proteins"):
        assert set((folder / f"demo/{name}.tsv").read_text("utf-8").partition("\n")[0].split()) <= explained
