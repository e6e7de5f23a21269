"""Every snippet of the manual, and every example, runs."""

import importlib.util
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import dne_pypsa as dne
from dne_pypsa.options import Options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
HAS_PANDAPOWER = importlib.util.find_spec("pandapower") is not None


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_and_links(page, tmp_path, monkeypatch):
    """A page's Python and its `dne-pypsa` commands run in order, in one folder."""
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    if "import pandapower" in text:
        pytest.importorskip("simbench")
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, namespace)
        commands = code.replace("\\\n", "") if language == "sh" else ""
        for arguments in re.findall(r"(?m)(?:^|bin/)dne-pypsa (.*)", commands):
            subprocess.run([sys.executable, "-m", "dne_pypsa", *shlex.split(arguments)], check=True)
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link


def test_the_reference_lists_every_name_and_option():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert [name for name in [*dne.__all__, *vars(Options())] if f"`{name}" not in text] == []


@pytest.mark.parametrize(
    ("script", "arguments", "written"),
    [
        ("pypsa_study.py", [], "study.nc"),
        ("pandapower_study.py", [], "study.json"),
        ("paper_experiments.py", ["--periods", "2"], "figures/10-cost-samples-by-hour.html"),
    ],
)
def test_examples(script, arguments, written, tmp_path):
    if "pandapower" in script and not HAS_PANDAPOWER:
        pytest.skip("needs the pandapower extra")
    subprocess.run(
        [sys.executable, ROOT / "examples" / script, *arguments], cwd=tmp_path, check=True
    )
    assert (tmp_path / written).exists()
