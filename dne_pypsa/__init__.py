from dne_pypsa.api import dispatch, verify
from dne_pypsa.studies import *
from dne_pypsa.cases.catalogue import load_case
from dne_pypsa.adapters.files import read_network
from dne_pypsa.adapters.networks import to_pypsa, shift_factors
from dne_pypsa.history.history import History
