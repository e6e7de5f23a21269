"""What an editor, a type checker and `help()` show is complete and true."""

import doctest
import inspect
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import get_args

import pandas as pd
import pytest

import dne_pypsa as dne
from dne_pypsa import helptext, keywords
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.options import ISSUING, Options

ROOT = Path(__file__).parents[1]
PUBLIC = {name: getattr(dne, name) for name in dne.__all__}
CALLS = [*filter(inspect.isfunction, PUBLIC.values()), dne.History, dne.History.persistence]


def test_the_keywords_are_the_options():
    typed = set(dne.SimulationOptions.__annotations__)
    assert (
        typed == set(helptext.descriptions()) == helptext.defaults().keys() - {"method", *ISSUING}
    )
    assert typed == {name for each in keywords.SECTIONS for name in each.__annotations__}


def test_the_literals_are_the_choices():
    assert set(get_args(keywords.Method)) == set(METHODS)
    assert set(get_args(keywords.IssuingMethod)) == {
        name for name, method in METHODS.items() if not method.foresee
    }
    for name in "algorithm", "sampling", "existing_overloads":
        choices = ", ".join(map(repr, get_args(dne.DispatchOptions.__annotations__[name])))
        with pytest.raises(dne.InputError, match=f"one of {choices}.$"):
            Options.parse({name: "other"})


def with_marks(call):
    needs_pandapower = "pandapower" in inspect.getdoc(call).partition("Examples")[2]
    return pytest.param(call, id=call.__name__, marks=[pytest.mark.pandapower] * needs_pandapower)


@pytest.mark.parametrize("call", map(with_marks, CALLS))
def test_a_docstring_describes_every_parameter_and_its_example_runs(call, tmp_path, monkeypatch):
    text, parameters = inspect.getdoc(call), inspect.signature(call).parameters
    section = re.search(r"(?s)Parameters\n-+\n(.*?)\n\n", text)[1]
    described = {name for line in re.findall(r"(?m)^\w.*", section) for name in line.split(", ")}
    assert described == {name for name in parameters if not name.startswith("_")}
    assert "\nRaises\n" in text
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"dne": dne, "pd": pd}, "example", None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)


SCRIPT = """import dne_pypsa as dne

case = dne.load_case("six-bus")
data = case.network, case.history
prices: dne.DispatchOptions = {"curtailment_price": {"W1": 30}, "unserved_price": 3000}
dne.dispatch(*data, method="cost", branch_outages="all", time_limit=None).missed_bound
dne.simulate(*data, case.observed, slice(3), method="hindsight", blocks=2, **prices).summary
dne.connect(*data, case.observed, "4", [5, 10], "W1", rank="equal", voltage_band=(0.9, 1.1))
dne.dispatch(*data, curtailment_prise=30)  # wrong
dne.dispatch(*data, method="costs")  # wrong
dne.dispatch(*data, method="hindsight")  # wrong
dne.schedule(*data, blocks=2)  # wrong
dne.simulate(*data, case.observed, look_ahead="24")  # wrong
dne.compare(*data, case.observed, methods=["cost", "prorata"])  # wrong
dne.sweep(*data, case.observed, "look_ahead", [0, 24], algorithm="quick")  # wrong
dne.connect(*data, case.observed, "4", 5, "W1", nowcasts=True)  # wrong
dne.load_case("six-bus", toolkit="panda")  # wrong
"""


@pytest.mark.long
def test_mypy_finds_the_mistakes_in_a_users_script(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--cache-dir", tmp_path / "cache", script]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    wrong = [at for at, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")]
    assert list(map(int, re.findall(r"script.py:(\d+): error", found))) == wrong, found


def test_the_release_has_one_number():
    number = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert dne.__version__ == number
    assert f"\nversion: {number}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
