"""The problem as frozen, plain arrays. Nothing here knows a toolkit or a solver."""

from dne_pypsa.model.ac import Circuit, Toolkit
from dne_pypsa.model.assumptions import NO_RATING, IndependentBlocks, MadeUpErrors, Proviso
from dne_pypsa.model.box import Box
from dne_pypsa.model.caps import CO2, Cap
from dne_pypsa.model.carriers import FixedByCarrier
from dne_pypsa.model.columns import Columns, Kind, Setter, renewable_range
from dne_pypsa.model.constraints import Constraint, Held, Reason, cause_text, held_text, trade_text
from dne_pypsa.model.costs import LEAVING, Costs
from dne_pypsa.model.farms import Farms
from dne_pypsa.model.grid import Array, Grid, ShiftFactors
from dne_pypsa.model.groups import Groups
from dne_pypsa.model.linear_limits import LinearLimits
from dne_pypsa.model.members import Element, Members
from dne_pypsa.model.operation import Operation, last_resort
from dne_pypsa.model.outages import with_outages
from dne_pypsa.model.period import Aim, Guidance, Period
from dne_pypsa.model.plan import Participation, Plan
from dne_pypsa.model.ratings import Ratings
from dne_pypsa.model.rules import with_groups, with_interfaces
from dne_pypsa.model.system import Inherited, State, Storage, System
from dne_pypsa.model.units import Units
from dne_pypsa.model.voltage_control import ReactiveLaws, TapChangers
