"""PyPSA's lines and transformers as a `Grid`, without changing the network."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pypsa.tables import Reader, Table, labels, rounded
from dne_pypsa.model import Array, Box, Grid

_RESISTIVE = 0.3  # r / x; transmission lines lie below, and distribution cables above


def read_grid(reader: Reader) -> Grid:
    lines = reader.table("Line")
    transformers = reader.table("Transformer")
    impedance = np.r_[_line_impedance(lines), _transformer_impedance(transformers)]
    grid = Grid(
        buses=tuple(reader.buses),
        branches=labels([lines, transformers]),
        start=np.r_[lines.bus("bus0"), transformers.bus("bus0")],
        end=np.r_[lines.bus("bus1"), transformers.bus("bus1")],
        susceptance=rounded(1 / np.where(impedance == 0, np.nan, impedance)),
    )
    return _with_external_grids(grid, reader.table("Generator"))


def _with_external_grids(grid: Grid, generators: Table) -> Grid:
    """The column `held_angle` marks external grids. One alone in its island fixes nothing."""
    angles = generators.column("held_angle")
    if generators.reader.faults or np.isfinite(angles).sum() < 2:
        return grid
    given = np.isfinite(angles)
    buses, first = np.unique(generators.bus()[given], return_index=True)
    shared = np.bincount(grid.island[buses])[grid.island[buses]] > 1
    radians = np.radians(angles[given][first][shared])
    return replace(grid, external_buses=buses[shared], external_angles=radians)


def read_band(reader: Reader) -> Box:
    """The buses' voltage bands in per unit, open where there is none."""
    buses = reader.table("Bus")
    low = buses.column("v_mag_pu_min")
    high = buses.column("v_mag_pu_max")
    return Box(np.where(low > 0, low, -np.inf), np.where(high > 0, high, np.inf))


def read_places(reader: Reader) -> Array:
    """Buses by x and y; NaN for PyPSA's default, which is no place."""
    places = reader.network.c.buses.static[["x", "y"]].to_numpy(float)
    return np.where(places.any(1, keepdims=True), places, np.nan)


def is_resistive(reader: Reader) -> bool:
    """Whether active power moves voltages along most lines, as in a distribution grid."""
    lines = reader.table("Line")
    typed, types = _types(lines)
    resistance, reactance = (
        np.where(typed, types[f"{name}_per_length"] if typed.any() else 0, lines.column(name))
        for name in "rx"
    )
    return bool(len(lines) and (resistance >= _RESISTIVE * abs(reactance)).mean() >= 0.5)


def read_emergency_ratings(reader: Reader) -> Array:
    """Snapshots by branches; NaN where there is none."""
    ratings = []
    for table in reader.table("Line"), reader.table("Transformer"):
        varies = table.varying("s_nom_emergency").any()
        given = table.series("s_nom_emergency")[: None if varies else 1]
        table.refuse(given <= 0, "s_nom_emergency", given, "must be positive, or NaN for none")
        ratings.append(rounded(given))
    rows = max(map(len, ratings))
    joined = np.hstack([np.broadcast_to(each, (rows, each.shape[1])) for each in ratings])
    return np.broadcast_to(joined, (len(reader.steps), joined.shape[1]))


def _types(table: Table) -> tuple[Array, pd.DataFrame]:
    """Which branches have a standard type, and a line of its data for every branch."""
    known = table.reader.network.c[f"{table.kind}Type"].static
    types = table.static["type"]
    typed = (types.fillna("") != "").to_numpy()
    unknown = typed & ~types.isin(known.index).to_numpy()
    table.refuse(unknown, "type", types.to_numpy(), "the network has no such type")
    return typed & ~unknown, known.reindex(types if typed.any() else [])


def _check_impedance(table: Table, values: Array, attribute: str, where: Array) -> None:
    broken = where & ((values == 0) | ~np.isfinite(values))
    table.refuse(broken, attribute, values, "must be finite and not zero for a DC power flow")


def _line_impedance(lines: Table) -> Array:
    buses = lines.reader.network.c.buses.static
    start = lines.bus("bus0")
    voltage = buses["v_nom"].to_numpy(float)[start]
    lines.refuse(~(voltage > 0), "the v_nom of bus0", voltage, "must be positive")
    direct = (buses["carrier"] == "DC").to_numpy()[start]
    typed, types = _types(lines)
    ohms = {}
    for attribute, used in ("x", ~direct), ("r", direct):
        ohms[attribute] = lines.column(attribute)
        if typed.any():
            length = lines.column("length") / lines.static["num_parallel"].replace(0, np.nan)
            derived = types[f"{attribute}_per_length"].to_numpy(float) * length.to_numpy()
            ohms[attribute] = np.where(typed, derived, ohms[attribute])
            name = f"{attribute} (from type, length and num_parallel)"
            _check_impedance(lines, derived, name, used & typed)
        _check_impedance(lines, ohms[attribute], attribute, used & ~typed)
    return np.where(direct, ohms["r"], ohms["x"]) / np.where(voltage > 0, voltage, np.nan) ** 2


def _transformer_impedance(transformers: Table) -> Array:
    reactance, base, tap = (transformers.column(name) for name in ("x", "s_nom", "tap_ratio"))
    typed, types = _types(transformers)
    if typed.any():
        data = {name: types[name].to_numpy(float) for name in types.select_dtypes("number")}
        derived = np.sqrt(data["vsc"] ** 2 - data["vscr"] ** 2) / 100
        reactance = np.where(typed, derived / transformers.column("num_parallel"), reactance)
        base = np.where(typed, data["s_nom"], base)
        steps = transformers.column("tap_position") - data["tap_neutral"]
        tap = np.where(typed, 1 + steps * data["tap_step"] / 100, tap)
    for attribute, values in ("x", reactance), ("s_nom", base), ("tap_ratio", tap):
        _check_impedance(transformers, values, attribute, np.ones(len(typed), bool))
    return reactance * tap / np.where(base == 0, np.nan, base)


def read_ratings(reader: Reader) -> tuple[Array, Array]:
    """Snapshots by branches: the ratings in MW and the phase shifts in radians."""
    lines = reader.table("Line")
    transformers = reader.table("Transformer")
    typed, types = _types(transformers)
    shift = transformers.finite("phase_shift")
    steered = transformers.column("phase_shift_min") < transformers.column("phase_shift_max")
    if steered.any():
        shift = np.where(steered, transformers.solved("phase_shift_opt"), shift)
        cause = "must be solved, since phase_shift_min and phase_shift_max leave it open"
        transformers.refuse(steered & np.isnan(shift), "phase_shift_opt", shift, cause)
    ratings = []
    for table in lines, transformers:
        nominal = table.capacity("s_nom", unlimited=True)
        fixed = ~table.flag("s_nom_extendable")
        if table is transformers and typed.any():
            nominal = np.where(typed & fixed, types["s_nom"].to_numpy(float), nominal)
            shift = np.where(typed, types["phase_shift"].to_numpy(float), shift)
        if table is lines:
            table.refuse(
                fixed & (nominal == 0), "s_nom", nominal, "must be a rating, or inf for none"
            )
        share = table.series("s_max_pu")
        table.refuse(~(share >= 0), "s_max_pu", share, "must not be negative or missing")
        rating = np.where(np.isinf(nominal), np.inf, np.nan_to_num(nominal) * share.clip(0))
        ratings.append(rounded(rating))
    return np.hstack(ratings), np.hstack([np.zeros(ratings[0].shape), np.radians(shift)])
