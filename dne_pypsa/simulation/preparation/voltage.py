"""The toolkit's AC power flow with the voltage control asked for, and what a study leaves out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dne_pypsa.adapters import networks
from dne_pypsa.errors import Faults, suggestion
from dne_pypsa.model import Kind, Proviso, ReactiveLaws, System, Toolkit
from dne_pypsa.options import Options
from dne_pypsa.verification.ac import NO_BAND

_INTACT_ONLY = Proviso(
    "Voltages and AC loadings were checked on the intact grid only. After an outage, only the DC "
    "proof holds."
)


def load_toolkit(network: Any, system: System, options: Options) -> Toolkit:
    laws = _laws(network, system, options)
    return networks.toolkit(network, options.profiles, system, laws, options.run_control)


def provisos(network: Any, system: System, options: Options, toolkit: Toolkit | None) -> list[str]:
    found = networks.controllers_not_run(network, options.profiles, options.run_control)
    if toolkit is None:
        return found
    if options.run_control and not toolkit.runs_controllers:
        found.append(Proviso("run_control has nothing to run: no controller is in service."))
    return [*found, *toolkit.notes, *[_INTACT_ONLY] * bool(len(system.outages))]


def unchecked_voltages(
    system: System, toolkit: Toolkit | None, even_unbanded: bool = False
) -> list[str]:
    """A sentence if voltage may bind, and nothing keeps it."""
    has_band = np.isfinite(system.band.sides).any()
    if toolkit:
        return [] if has_band else [NO_BAND]
    if system.resistive and has_band:
        return [
            "The network has voltage bands and resistive lines, so voltage may be the limit "
            "before any rating is. These limits ignore it; ac=True (--ac) keeps the bands "
            "too."
        ]
    if system.resistive and even_unbanded:
        return [
            "The lines are resistive, so voltage may be the limit before any rating is, but no bus "
            "has a band. Give ac=True and voltage_band=(0.95, 1.05) (--ac --voltage-band 0.95 "
            "1.05)."
        ]
    return []


def by_toolkit(toolkit: Toolkit) -> str:
    return (
        f"The fast AC solver has no model of {', '.join(toolkit.beyond_circuit)}, so "
        f"{toolkit.name} solves every point."
    )


def _laws(network: Any, system: System, options: Options) -> ReactiveLaws:
    factors = options.power_factor or {}
    if not isinstance(factors, Mapping):
        factors = dict.fromkeys(system.names["plants"], factors)
    curves = options.volt_var
    if not (factors or curves):
        return ReactiveLaws()
    columns = system.columns
    _check_units(system, factors, curves)
    chosen = np.array(
        [at for at, name in enumerate(columns.names) if name in {**factors, **curves}]
    )
    names = [columns.names[column] for column in chosen]
    cosines = np.array([factors.get(name, 1.0) for name in names])
    per_mw = -np.sign(cosines) * np.tan(np.arccos(abs(cosines)))
    rated = networks.capacities(network)
    reached = np.maximum(abs(columns.range.lower), abs(columns.range.upper))[chosen]
    capacity = np.array([rated.get(name, np.nan) for name in names])
    capacity = np.where(np.isfinite(capacity), capacity, reached)
    count = max([2, *map(len, curves.values())])
    points = np.array([_padded(curves.get(name, [[1.0, 0.0]]), count) for name in names])
    # A generator's `sign` scales all that it injects.
    signs = system.period(0, None).wiring.injection[columns.buses[chosen], chosen]
    mvar = points[..., 1] * (capacity * abs(signs))[:, None]
    return ReactiveLaws(chosen, per_mw * signs, points[..., 0], mvar, columns.is_farm[chosen])


def _check_units(system: System, factors: Mapping[str, Any], curves: Mapping[str, Any]) -> None:
    columns = system.columns
    known = [
        name
        for name, kind in zip(columns.names, columns.kinds, strict=True)
        if kind is not Kind.LINK
    ]
    faults = Faults()
    is_zone = np.bincount(system.ports[1][system.members.ports], minlength=len(columns)) > 1
    zones = np.array(columns.names, object)[is_zone]
    for option, given in ("power_factor", factors), ("volt_var", curves):
        for name in given:
            if name in zones or (name in system.members.labels and name not in known):
                faults.add(f"{option}: '{name}' is a zone or in one. Only a single unit has one.")
            elif name not in known:
                faults.add(
                    f"{option}: '{name}' is no active generator, envelope or dispatched storage."
                    + suggestion(name, known)
                )
    for name in curves:
        if name in factors:
            faults.add(
                f"'{name}' has both a power_factor and a volt_var curve, and can follow only one. "
                "Give power_factor by unit, for the others alone."
            )
    faults.raise_any()


def _padded(curve: list[list[float]], count: int) -> list[list[float]]:
    """With further points on its flat end, so that all curves have as many."""
    voltage, mvar = curve[-1]
    return [*curve, *([voltage + 1 + more, mvar] for more in range(count - len(curve)))]
