"""The loads, storage and generators that `envelopes` and `uncontrolled` name, in either toolkit."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dne_pypsa.errors import Faults, listing, suggestion
from dne_pypsa.history.history import folded
from dne_pypsa.model import Element

STORAGE_KINDS = ("StorageUnit", "Store")
_STEERED = ("Load", *STORAGE_KINDS)
_ERRING = ("Load", "Generator")
_WORDS = {"Load": "load", "Generator": "generator", "Link": "link"}
Wants = Sequence[float] | None  # the least and the most MW; None for a storage's own rating


@dataclass(frozen=True)
class Entry:
    element: Element
    is_active: bool
    alias: str = ""  # pandapower's `table:index`


@dataclass(frozen=True)
class Undispatched:
    """By the labels that results have."""

    envelopes: dict[str, tuple[Element, Wants]] = field(default_factory=dict)
    zones: dict[str, dict[str, Element]] = field(default_factory=dict)  # a lone one is a zone too
    spellings: dict[str, str] = field(default_factory=dict)  # the label of each envelope as given

    @property
    def elements(self) -> dict[str, Element]:
        steered = {label: element for label, (element, _) in self.envelopes.items()}
        return steered | {
            label: each for zone in self.zones.values() for label, each in zone.items()
        }

    def names_of(self, kind: str) -> list[str]:
        return [each.name for each in self.elements.values() if each.kind == kind]


class Register:
    """An element goes by its name, or by its kind too, as in "Load:hub"."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self._entries = entries
        self._spelled: dict[str, list[Entry]] = defaultdict(list)
        self._folded: dict[str, list[Entry]] = defaultdict(list)
        for entry in entries:
            kind, name = entry.element
            for spelling in {name, f"{kind}:{name}", entry.alias} - {""}:
                self._spelled[spelling].append(entry)
                self._folded[folded(spelling)].append(entry)

    def label(self, element: Element) -> str:
        return element.name if len(self._spelled[element.name]) == 1 else ":".join(element)

    def _find(
        self, option: str, given: str, kinds: Collection[str], faults: Faults
    ) -> Element | None:
        named = self._spelled.get(given) or self._folded.get(folded(given), [])
        found = [each for each in named if each.element.kind in kinds]
        wanted = "load or storage" if kinds is _STEERED else "load or generator"
        if len(found) == 1 and found[0].is_active:
            return found[0].element
        if len(found) == 1:
            faults.add(f"{option}: '{given}' is not active (out of service).", "not active")
        elif found:
            choices = listing(":".join(each.element) for each in found)
            faults.add(f"{option}: '{given}' names several elements. Give one of {choices}.")
        elif named:
            sort = _WORDS.get(named[0].element.kind, "storage")
            faults.add(f"{option}: '{given}' is a {sort}; it must be a {wanted}.", "other kinds")
        else:
            known = (each.element.name for each in self._entries if each.element.kind in kinds)
            faults.add(f"{option}: '{given}' is no {wanted}.{suggestion(given, known)}", "names")
        return None

    def _all_storage(self, faults: Faults) -> dict[str, None]:
        active = (each.element for each in self._entries if each.is_active)
        labels = [self.label(each) for each in active if each.kind in STORAGE_KINDS]
        if not labels:
            faults.add("envelopes is 'storage', but the network has none in service.")
        return dict.fromkeys(labels)

    def undispatched(self, envelopes: Any, uncontrolled: Mapping[str, list[str]]) -> Undispatched:
        """For the two options, once they are checked."""
        faults = Faults()
        found = Undispatched()
        places: dict[Element, list[str]] = defaultdict(list)
        wanting = self._all_storage(faults) if isinstance(envelopes, str) else envelopes
        for given, wants in wanting.items():
            element = self._find("envelopes", given, _STEERED, faults)
            if element:
                found.spellings[given] = self.label(element)
                found.envelopes[self.label(element)] = element, wants
                places[element].append("envelopes")
        for zone, names in uncontrolled.items():
            is_lone = len(names) == 1 and zone == names[0]
            looked_up = (self._find("uncontrolled", each, _ERRING, faults) for each in names)
            members = list(filter(None, looked_up))
            found.zones[zone] = {self.label(each): each for each in members}
            for element in members:
                places[element].append("uncontrolled" if is_lone else f"uncontrolled['{zone}']")
            if len({each.kind for each in members}) > 1:
                faults.add(f"uncontrolled: '{zone}' has loads and generators. Make it two zones.")
            if zone in found.envelopes and not is_lone:
                faults.add(f"uncontrolled: '{zone}' is the name of an envelope. Give it another.")
        for element, options in places.items():
            if len(options) > 1:
                faults.add(
                    f"'{self.label(element)}' is named in {' and in '.join(options)}, and can be "
                    "only one thing.",
                    "named twice",
                )
        faults.raise_any()
        return found


def entries_of_pypsa(network: Any) -> Iterator[Entry]:
    for kind in "Generator", "Link", *STORAGE_KINDS, "Load":
        for name, is_active in network.c[kind].static["active"].items():
            yield Entry(Element(kind, name), bool(is_active))
