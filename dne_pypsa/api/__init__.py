"""The public calls that decide, check and simulate limits."""

from dne_pypsa.api.checking import check_ac, verify
from dne_pypsa.api.issuing import dispatch, schedule
from dne_pypsa.api.room import connect, hosting_capacity
from dne_pypsa.api.studies import compare, simulate, sweep
