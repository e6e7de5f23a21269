"""What becomes of every input attribute of PyPSA's components.

An attribute is used (applied or refused), has no bearing on a DC dispatch of given assets, or is
left out. One that is left out, or that is in none of these lists, is reported wherever it is set.
"""

import re

import numpy as np

from dne_pypsa.adapters.pypsa.tables import Reader, Table
from dne_pypsa.errors import listing
from dne_pypsa.model import Array

_COMMITMENT = """committable maintainable p_nom_mod up_time_before down_time_before p_init
    ramp_limit_up ramp_limit_down ramp_limit_start_up ramp_limit_shut_down
    start_up_cost shut_down_cost stand_by_cost"""
_POWER = "p_nom p_nom_extendable p_min_pu p_max_pu p_set marginal_cost marginal_cost_quadratic"
_BRANCH = "bus0 bus1 type x r s_nom s_nom_extendable s_max_pu num_parallel"
USED = {
    "Bus": "v_nom carrier",
    "Load": "bus p_set sign",
    "ShuntImpedance": "bus g sign",
    "Generator": f"bus sign {_POWER} {_COMMITMENT}",
    "Link": f"bus0 bus1 efficiency delay {_POWER} {_COMMITMENT}",
    "StorageUnit": f"""bus sign {_POWER} p_dispatch_set p_store_set max_hours efficiency_store
        efficiency_dispatch standing_loss inflow state_of_charge_initial state_of_charge_set
        cyclic_state_of_charge marginal_cost_storage spill_cost""",
    "Store": """bus sign e_nom e_nom_extendable e_min_pu e_max_pu e_initial e_cyclic e_set p_set
        marginal_cost marginal_cost_quadratic marginal_cost_storage standing_loss""",
    "Line": f"{_BRANCH} length",
    "Transformer": f"{_BRANCH} tap_ratio tap_position phase_shift phase_shift_min phase_shift_max",
}
_NO_BEARING = {
    "labels": "name active type carrier unit location x y",
    "the AC check alone": "control q_set v_mag_pu_set v_mag_pu_min v_mag_pu_max b g tap_side model",
    "investment": """capital_cost overnight_cost discount_rate fom_cost build_year lifetime length
        terrain_factor weight e_initial_per_period e_cyclic_per_period
        state_of_charge_initial_per_period cyclic_state_of_charge_per_period""",
    "the given commitment": """min_up_time min_down_time maintenance_duration maintenance_pu
        maintenance_events""",
    "emissions and delays": "efficiency cyclic_delay",
}
_SIZING = re.compile(r"[pse]_nom_(mod|min|max|set)")
_PORT = re.compile(r"(bus|efficiency|delay|cyclic_delay)\d+")
LEFT_OUT = {
    "e_sum_min": "periods stand alone",
    "e_sum_max": "periods stand alone",
    "v_ang_min": "angles are not limited",
    "v_ang_max": "angles are not limited",
}


def unused(reader: Reader, kind: str) -> list[str]:
    """The input attributes of a component that are left out, or that this release does not know."""
    defaults = reader.network.c[kind].defaults
    known = " ".join([USED[kind], *_NO_BEARING.values()]).split()
    return [
        name
        for name in defaults.index[defaults["status"].str.startswith("Input")]
        if name not in known and not _SIZING.fullmatch(name) and not _PORT.fullmatch(name)
    ]


def report_unused(reader: Reader) -> None:
    for name in reader.table("Process").names:
        reader.faults.add(
            f"Process '{name}': processes are not supported. Model it as a Link.", "processes"
        )
    for kind in USED:
        table = reader.table(kind)
        for name in unused(reader, kind) if len(table) else []:
            given = _is_set(table, name)
            if given.any():
                why = LEFT_OUT.get(name, "this release of dne-pypsa does not know it")
                reader.assume(
                    f"{kind} {listing(table.names[given])}: {name} is not applied; {why}."
                )


def _is_set(table: Table, name: str) -> Array:
    if name not in table.static:
        return table.varying(name)
    values = table.static[name]
    differs = values.notna() & (values != table.component.defaults.at[name, "default"])
    return np.asarray(differs) | table.varying(name)
