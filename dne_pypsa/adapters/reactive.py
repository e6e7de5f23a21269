"""What both toolkits say of reactive power that stays as it is while the active power changes."""

from collections.abc import Iterable

from dne_pypsa.errors import listing
from dne_pypsa.model import Proviso


def held_reactive(loads: Iterable[str], farms: Iterable[str], profile: str) -> list[str]:
    """`profile` says how the loads can be given one."""
    found = []
    if names := listing(loads, 3):
        found.append(
            f"The reactive power of {names} stays as it is while the active power follows a "
            f"profile, so the voltages may be wrong. Give {profile}."
        )
    if names := listing(farms, 3):
        found.append(
            f"The reactive power of {names} stays as it is when the output changes or is cut. If "
            "it follows the output or the voltage, give power_factor or volt_var."
        )
    return list(map(Proviso, found))


def steady_reactive(members: Iterable[str]) -> list[str]:
    """Of envelopes and of what is uncontrolled."""
    names = listing(members, 3)
    text = (
        f"The reactive power of {names} stays as it is while the active power moves. If it follows "
        "that, the voltages swing further. Give each a power_factor by name, outside any zone."
    )
    return [Proviso(text)] * bool(names)


def two_laws(name: str, other: str) -> str:
    return f"'{name}' cannot follow power_factor or volt_var: {other}."
