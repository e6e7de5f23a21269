"""Proven-secure do-not-exceed limits for wind and solar, for PyPSA and pandapower studies.

`dispatch` gives the limits of one period, and `schedule` those of the coming periods. `simulate`
and `compare` show what limits cost over time. `hosting_capacity` finds the room at every bus, and
`connect` what a new plant would lose. `verify` checks anyone's limits. `write_results` and
`as_operated` take a study back to its toolkit. `load_case` gives a network to try them on.

Progress goes to the logger "dne_pypsa". Whatever was assumed of the input, and any fallback, is a
Python warning.
"""

from importlib.metadata import version as _version

from dne_pypsa.adapters.files import read_network
from dne_pypsa.adapters.networks import select_period, shift_factors, to_pypsa
from dne_pypsa.api import (
    check_ac,
    compare,
    connect,
    dispatch,
    hosting_capacity,
    schedule,
    simulate,
    sweep,
    verify,
)
from dne_pypsa.cases.catalogue import Case, load_case
from dne_pypsa.cases.made_up import make_case
from dne_pypsa.errors import FallbackWarning, InfeasibleError, InputError, InputWarning
from dne_pypsa.history.files.reading import read_as, read_history
from dne_pypsa.history.history import History
from dne_pypsa.keywords import DispatchOptions, SimulationOptions
from dne_pypsa.results.comparison import Comparison
from dne_pypsa.results.copies import apply_limits, as_operated
from dne_pypsa.results.fields import Dispatch, Study
from dne_pypsa.results.hosting import Hosting
from dne_pypsa.results.report import write_report
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.results.storing import read_results, write_results
from dne_pypsa.verification.ac import AcCheck
from dne_pypsa.verification.check import Verification

__version__ = _version("dne-pypsa")
__all__ = [
    "AcCheck",
    "Case",
    "Comparison",
    "Dispatch",
    "DispatchOptions",
    "FallbackWarning",
    "History",
    "Hosting",
    "InfeasibleError",
    "InputError",
    "InputWarning",
    "Schedule",
    "SimulationOptions",
    "Study",
    "Verification",
    "apply_limits",
    "as_operated",
    "check_ac",
    "compare",
    "connect",
    "dispatch",
    "hosting_capacity",
    "load_case",
    "make_case",
    "read_as",
    "read_history",
    "read_network",
    "read_results",
    "schedule",
    "select_period",
    "shift_factors",
    "simulate",
    "sweep",
    "to_pypsa",
    "verify",
    "write_report",
    "write_results",
]
