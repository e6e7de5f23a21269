import gc
import importlib.util
import logging
import os

os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # test workers already fill the cores

import pytest

import dne_pypsa as dne

for name in "pypsa", "linopy", "pandapower":
    logging.getLogger(name).setLevel(logging.ERROR)

# The toolkits make so many small objects that collecting them takes a good part of a test's time.
gc.set_threshold(100_000)

HAS_EXTRAS = all(map(importlib.util.find_spec, ["pandapower", "simbench"]))
# These cannot even be imported without the extras.
NEED_EXTRAS = ["*/test_*pandapower.py", "*/pandapower/test_*.py", "*/matpower/test_*.py"]
collect_ignore_glob = [] if HAS_EXTRAS else NEED_EXTRAS


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(map(item.path.match, NEED_EXTRAS)):
            item.add_marker("pandapower")
        # The paper's algorithm builds a linopy model in every round, which takes seconds.
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        if parameters.get("algorithm") == "paper" and not item.get_closest_marker("versions"):
            item.add_marker("long")
        if parameters.get("seed", 0) not in (0, 1, 2):
            item.add_marker("repeat")
        if item.get_closest_marker("pandapower") and not HAS_EXTRAS:
            item.add_marker(pytest.mark.skip("needs the extras pandapower and simbench"))


@pytest.fixture(scope="session")
def six_bus():
    """Shared by all tests: copy the network before changing it."""
    return dne.load_case("six-bus")


@pytest.fixture(scope="session")
def ieee118():
    return dne.load_case("ieee118")


@pytest.fixture(scope="session")
def day(six_bus):
    return dne.simulate(six_bus.network, six_bus.history, six_bus.observed, slice(48, 78))
