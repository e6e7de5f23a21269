"""Results that were stored, and how to tell that one came back whole."""

import dataclasses
from pathlib import Path

import pandas as pd
import pypsa

STORED = Path(__file__).parents[1] / "stored"


def assert_same_result(one, other):
    assert type(one) is type(other)
    for field in dataclasses.fields(one):
        left, right = getattr(one, field.name), getattr(other, field.name)
        loose = {
            "check_dtype": False,
            "check_index_type": False,
            "check_freq": False,
            "atol": 1e-9,
            "rtol": 0,
        }
        if isinstance(left, pd.DataFrame):
            pd.testing.assert_frame_equal(left, right, check_column_type=False, **loose)
        elif isinstance(left, pd.Series):
            pd.testing.assert_series_equal(left, right, **loose)
        else:
            assert left == right


def through_netcdf(network, folder):
    network.export_to_netcdf(folder / "network.nc")
    return pypsa.Network(folder / "network.nc")
