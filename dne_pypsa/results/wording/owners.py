"""What envelopes have got, and what the proof covers of the uncontrolled."""

import pandas as pd

from dne_pypsa.errors import counted
from dne_pypsa.results.fields import INSIDE, Dispatch, Study
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.results.summaries import envelopes_of


def has_plants(result: Dispatch | Schedule | Study) -> bool:
    limited = result.limits.index if isinstance(result, Dispatch) else result.upper.columns
    return len(limited) > len(envelopes_of(result))


def envelopes(result: Dispatch | Schedule | Study) -> list[str]:
    names = envelopes_of(result)
    if not names:
        return []
    measure = Measure.of(result)
    wants = pd.DataFrame(result.settings["envelopes"], ["lower", "upper"]).sum(axis=1)
    ways = []
    for side, verb in ("lower", "take"), ("upper", "give"):
        table = result.limits[[side]].T if isinstance(result, Dispatch) else getattr(result, side)
        room = abs(table[names].dropna().sum(axis=1))
        if not wants[side] or room.empty:
            continue
        least, most, whole = map(measure.number, (room.min(), room.max(), abs(wants[side])))
        got = least if least == most else f"from {least} to {most}"
        ways.append(f"{verb} {'all' if got == whole else f'{got} of'} {whole} {measure.power}")
    if not ways:
        return []
    who = f"Together, the {len(names):,} envelopes" if names[1:] else f"'{names[0]}'"
    text = f"{who} may {', and '.join(ways)}."
    if isinstance(result, Study):
        denied = measure.of_energy(result.summary["denied_import_mwh"])
        asked = result.periods["hours"] @ result.available[names].clip(upper=0)
        text += f" Of {measure.of_energy(-asked.sum())} of import, {denied} were denied."
    return [text]


def periods_beyond(study: Study) -> int:
    """In how many something uncontrolled has left its range."""
    observed = study.uncontrolled_observed
    is_below = observed < study.uncontrolled_lower - INSIDE
    return int((is_below | (observed > study.uncontrolled_upper + INSIDE)).any(axis=1).sum())


def uncontrolled(result: Dispatch | Schedule | Study) -> list[str]:
    zones = result.settings.get("uncontrolled")
    if not zones or (isinstance(result, Study) and result._knows_outcome):
        return []
    count = sum(map(len, zones.values()))
    what = f"{count:,} uncontrolled loads or generators" if count > 1 else f"'{next(iter(zones))}'"
    ranges = result.uncontrolled_ranges
    if isinstance(result, Dispatch) and len(zones) == 1:
        measure = Measure.up_to(abs(ranges).max(axis=None))
        lower, upper = map(measure.number, ranges.iloc[0])
        return [f"The proof covers {what} from {lower} to {upper} {measure.power}."]
    text = f"The proof covers the errors of {what}, within uncontrolled_ranges."
    if isinstance(result, Study):
        left = periods_beyond(result)
        text += (
            f" They went beyond those in {counted(left, 'period')}."
            if left
            else " They always kept within those."
        )
    return [text]


def owners(result: Dispatch | Schedule | Study) -> list[str]:
    return envelopes(result) + uncontrolled(result)
