"""Every snippet of the manual, and every example, runs."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from command import exit_code, logging_restored

import dne_pypsa as dne
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.results.storing import FORMAT_VERSION

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def with_marks(page):
    text = page.read_text(encoding="utf-8")
    needs_simbench = 'load_case("simbench' in text and "```python" in text
    marks = [pytest.mark.pandapower] if needs_simbench else []
    marks += [pytest.mark.long] if page.name in ("paper.md", "rules.md") else []
    return pytest.param(page, id=page.name, marks=marks)


def read(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", map(with_marks, PAGES))
def test_snippets(page, tmp_path, monkeypatch):
    """A page's Python and its `dne-pypsa` commands run in order, in one folder."""
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            with logging_restored():
                exec(code, namespace)
        commands = code.replace("\\\n", "") if language == "sh" else ""
        for arguments in re.findall(r"(?m)(?:^|bin/)dne-pypsa (.*)", commands):
            assert exit_code(tmp_path, shlex.split(arguments)) == 0
    if "](pictures/" in text:
        assert namespace["figure"].data


def test_every_link_and_every_page_that_the_code_names_exists():
    links = [
        (page.parent / (path or page.name), anchor)
        for page in PAGES
        for path, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", page.read_text("utf-8"))
    ]
    for source in (ROOT / "dne_pypsa").rglob("*.py"):
        named = re.findall(r"(docs/[\w-]+\.md)#?([\w-]*)", source.read_text("utf-8"))
        links += [(ROOT / path, anchor) for path, anchor in named]
    for path, anchor in links:
        assert path.exists(), path
        titles = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8")) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in titles]


def test_the_reference_agrees_with_the_code():
    tables = runpy.run_path(ROOT / "docs/make_tables.py")
    for page in tables["PAGES"]:
        assert tables["filled"](page) == read(page.name), "run python docs/make_tables.py"
    assert sorted(re.findall(r"(?m)^   (\w+)$", read("api.md"))) == sorted(dne.__all__)
    assert set(re.findall(r"(?m)^\| `([a-z-]+)` \| It", read("choosing.md"))) == set(METHODS)
    assert f"has the version {FORMAT_VERSION}." in read("results.md")


@pytest.mark.parametrize("kind", [dne.Dispatch, dne.Schedule, dne.Study, dne.Hosting])
def test_the_tables_of_results_have_every_field_and_no_other(kind):
    table = re.search(rf"(?s)## `{kind.__name__}`.*?\| Field (.*?)\n\n", read("results.md"))[1]
    listed = re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\| (`.*?) \|", table)))
    public = {name for name in [*dir(kind), *kind.__annotations__] if not name.startswith("_")}
    plots = {name for name in public if name.startswith("plot_")}
    assert set(listed) == public - plots - {"to_openadr"}


@pytest.mark.parametrize(
    ("script", "arguments", "written"),
    [
        ("pypsa_study.py", [], "study.nc"),
        pytest.param("pandapower_study.py", [], "study.json", marks=pytest.mark.pandapower),
        pytest.param(
            "paper_experiments.py",
            ["--periods", "2"],
            "figures/10-cost-samples-by-hour.html",
            marks=pytest.mark.long,
        ),
    ],
)
def test_examples(script, arguments, written, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(ROOT / "examples" / script, run_name="__main__")
    assert (tmp_path / written).exists()
