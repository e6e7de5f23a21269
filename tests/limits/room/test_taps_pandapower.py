"""The room below regulated transformers, against `runpp` with the net's own controllers."""

import copy

import numpy as np
import pandas as pd
import pytest
from generated import seeds
from regulated import Regulated

import dne_pypsa as dne

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")


@pytest.mark.parametrize("seed", seeds(7))
def test_a_newcomer_passes_up_to_its_room_wherever_the_taps_rest(seed):
    grid = Regulated(2 * seed)
    net = copy.deepcopy(grid.net)
    net.sgen = net.sgen.iloc[:0]
    laws = {
        name: {"new unit": each["pv0"]}
        for name, each in grid.options.items()
        if isinstance(each, dict) and each
    }
    options = {"ac": True, "run_control": True, **laws}
    (size,) = grid.sizes
    quote = dne.connect(net, None, None, grid.sites[0], size, pd.Series(1.0, ["now"]), **options)
    room = quote[size].output.iloc[0, -1]
    if "volt_var" not in laws:
        whole = dne.hosting_capacity(net, buses=grid.sites, **options).export_room.iloc[0, 0]
        assert min(whole, size) == pytest.approx(room, 0.01)
    assert "confirms" in repr(quote)
    beyond, loading = grid.worst(np.linspace(0, room, 60)[:, None])
    assert beyond.max() <= max(beyond[0], 0) + 3e-4
    assert loading.max() < 100.05
    assert room == size or grid.fails(np.linspace(room, 1.03 * room + 1e-3, 4))
