import importlib.util
import logging
import os

os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # test workers already fill the cores

import pytest

import dne_pypsa as dne

for name in "pypsa", "linopy", "pandapower":
    logging.getLogger(name).setLevel(logging.ERROR)

if importlib.util.find_spec("pandapower") is None:
    collect_ignore_glob = ["*/test_*pandapower*.py", "*/test_matpower.py"]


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
