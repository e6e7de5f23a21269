"""Imports run one way, in the order that docs/architecture.md gives."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def modules_of(path):
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return [node.module for node in nodes if isinstance(node, ast.ImportFrom)]


def imports():
    """Pairs of layers: the one that imports, and the one that it imports."""
    for path in (ROOT / "dne_pypsa").rglob("*.py"):
        layer = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dne_pypsa"):
                for name in node.module.split(".")[1:2] or [each.name for each in node.names]:
                    yield layer, name


def test_a_layer_imports_only_from_those_above_it():
    table = re.findall(r"(?m)^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"))
    order = [*re.findall(r"\w+", " ".join(table)), "__init__", "__main__"]
    assert {pair for pair in imports() if order.index(pair[0]) < order.index(pair[1])} == set()


def test_the_folders_of_a_simulation_import_in_the_order_of_a_run():
    order = ["preparation", "period", "run", "assembly", "replay"]
    for at, folder in enumerate(order):
        later = tuple(f"dne_pypsa.simulation.{each}" for each in order[at + 1 :])
        for path in (ROOT / "dne_pypsa/simulation" / folder).glob("*.py"):
            assert not any(module.startswith(later) for module in modules_of(path)), path


def test_only_the_report_and_one_hook_reach_up_to_the_wording():
    users = {
        path.name
        for path in (ROOT / "dne_pypsa/results").rglob("*.py")
        if path.parent.name != "wording" and any(".wording" in each for each in modules_of(path))
    }
    assert users == {"report.py", "shown.py"}


def test_the_verifier_imports_nothing_of_the_search():
    assert {name for layer, name in imports() if layer == "verification"} == {
        "errors",
        "model",
        "verification",
    }
