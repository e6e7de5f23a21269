"""The steps of `connect` and `hosting_capacity`, from a request to its result."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.new_unit import all_buses, find_buses
from dne_pypsa.errors import InputError, InputWarning, listing, warn
from dne_pypsa.history.history import History
from dne_pypsa.keywords import Snapshots
from dne_pypsa.limits.methods import OWNERS
from dne_pypsa.limits.room.outcomes import Trial
from dne_pypsa.model import Proviso
from dne_pypsa.options import Options, Running
from dne_pypsa.parsers import is_number
from dne_pypsa.quiet import ignoring
from dne_pypsa.results.connection import Connection
from dne_pypsa.results.fields import Study
from dne_pypsa.results.hosting import Hosting
from dne_pypsa.simulation.assembly.real_time import assemble_hosting, assemble_quote, remarks
from dne_pypsa.simulation.assembly.study import assemble_study
from dne_pypsa.simulation.preparation.applicant import (
    NEW_UNIT,
    Applicant,
    checked_like,
    followed_laws,
    free_names,
    ranked,
)
from dne_pypsa.simulation.preparation.connection import OWN_PROFILE, Grown
from dne_pypsa.simulation.preparation.naming import (
    oversized,
    plants_alone,
    split_labels,
    with_own_names,
)
from dne_pypsa.simulation.preparation.problem import prepare
from dne_pypsa.simulation.preparation.real_time import (
    RealTime,
    plant_labels,
    prepare_real_time,
)
from dne_pypsa.simulation.preparation.renewables import farm_labels, with_files_read
from dne_pypsa.simulation.run.cluster import each_of
from dne_pypsa.simulation.run.cyclic_start import with_cyclic_start
from dne_pypsa.simulation.run.hosting import run_hosting
from dne_pypsa.simulation.run.quote import MOST_BATTERIES, Quote, Request, run_quotes
from dne_pypsa.simulation.run.real_time import judged
from dne_pypsa.simulation.run.studies import run_studies

_NO_CUTOFF = 1e-4  # with less, a solver could not weigh what the plants yield
_WIDER = 5  # times the cutoff; operators' own rules differ by about as much
_HANGS = 0.02  # of the applicant's energy; the error of a year's profile is about as large


def find_room(
    network: Any,
    observed: pd.DataFrame | None,
    buses: Any,
    like: Any,
    snapshots: Snapshots,
    losses: Any,
    options: Options,
    running: Running,
) -> Hosting:
    losses = _checked_losses(losses)
    like = checked_like(network, like)
    if buses is None:
        labels, found = map(list, zip(*all_buses(network).items(), strict=True))
    else:
        labels = [buses] if isinstance(buses, str) or not np.iterable(buses) else list(buses)
        found = find_buses(network, labels, "buses")
        if not labels or len(set(labels)) < len(labels):
            raise InputError(f"buses is {labels!r:.80}; give one or more buses, each once.")
    names = free_names(networks.taken_names(network), len(found))
    asking = [Applicant(name, bus, 1.0, like) for name, bus in zip(names, found, strict=True)]
    options, notes = _with_newcomers_laws(options, asking)
    notes += _mistakable(network, labels, found)
    plants = plant_labels(network, observed, options, [like])
    problem = prepare_real_time(network, observed, plants, asking, snapshots, options)
    homes = problem.system.columns.buses[problem.newcomers]
    columns = problem.newcomers[~pd.Index(homes).duplicated()]
    parts, verdict = run_hosting(problem, columns, running)
    factors = options.power_factor
    if isinstance(factors, Mapping):
        factors = {name: each for name, each in factors.items() if name not in names[1:]}
    settings = {
        "losses": losses,
        "like": like if isinstance(like, str) else like is not None,
        "power_factor": factors,
        "verdict": verdict,
    }
    return assemble_hosting(problem, parts, labels, settings, notes)


def _mistakable(network: Any, labels: list[Any], found: list[Any]) -> Iterator[str]:
    """As in a MATPOWER case, whose names count from 1 and whose index counts from 0."""
    by_name = all_buses(network)
    names = {bus: name for name, bus in by_name.items()}
    for label, bus in zip(labels, found, strict=True):
        if by_name.get(str(label), bus) != bus:
            text = f"buses: {label} is the index of the bus '{names[bus]}'. A name needs quotes."
            warn(text)
            yield Proviso(text)
            return


def _checked_losses(losses: Any) -> list[float]:
    given = list(losses) if np.iterable(losses) and not isinstance(losses, str) else [losses]
    if not (given and all(is_number(each, Real) and 0 <= each < 1 for each in given)):
        raise InputError(
            f"losses is {losses!r:.80}; it must be shares from 0 to below 1, such as 0.05 for 5 %."
        )
    return list(dict.fromkeys(map(float, given)))


def _with_newcomers_laws(
    options: Options, asking: Sequence[Applicant]
) -> tuple[Options, list[str]]:
    """All have the power factor of the first. A curve's Mvar would depend on a size."""
    first = asking[0]
    if first.name in options.volt_var:
        raise InputError(
            f"volt_var: the Mvar of '{NEW_UNIT}' depend on its size, which hosting_capacity does "
            "not have. Give it a power_factor, or quote its sizes with connect."
        )
    notes: list[str] = []
    if isinstance(first.like, str) and first.like in options.volt_var:
        text = f"A newcomer does not have the volt_var curve of '{first.like}'. In connect it does."
        notes.append(Proviso(text))
        warn(text)
    factors = followed_laws(options, [first]).get("power_factor", {})
    if first.name in factors:
        factors |= dict.fromkeys((each.name for each in asking), factors[first.name])
        options = replace(options, power_factor=factors)
    return options, notes


class Quoting:
    """One request to connect, with the network as a control in real time would see it."""

    def __init__(
        self,
        network: Any,
        history: History | None,
        observed: pd.DataFrame | None,
        asking: list[Applicant],
        snapshots: Snapshots,
        rank: Any,
        options: Options,
        is_real_time: bool,
    ) -> None:
        """The last of those `asking` has its largest size."""
        self._network = network
        self._history = history
        self._observed = observed
        self._asking = asking
        self._snapshots = snapshots
        if is_real_time:
            self._labels = plant_labels(network, observed, options, [each.like for each in asking])
        else:
            options = with_own_names(network, with_files_read(options, network, history, None))
            self._labels, _ = split_labels(farm_labels(history, options), options)
        plants = networks.generator_names(network, self._labels)
        priority, place = ranked([*plants, *options.envelopes], asking, rank, options)
        self._options = replace(options, priority=priority, **followed_laws(options, asking))
        # A study of limits ahead says for itself what it assumes.
        with nullcontext() if is_real_time else ignoring(InputWarning):
            self._known = self._prepared(asking[-1].size)
        self._request = self._in_words(place)
        system = self._known.system
        is_new = np.isin(system.columns.farms, self._known.newcomers)
        self._doubts = [*oversized(system, is_new), *self._of_queue()]
        for note in self._doubts:
            warn(note)

    def _of_queue(self) -> Iterator[str]:
        """A quote behind a queue is not always the cautious one."""
        *earlier, own = self._known.shares
        opposed = [
            applicant.name
            for applicant, shares in zip(self._asking, earlier, strict=False)
            if shares is not None and (own is None or (shares * own < 0).any())
        ]
        if opposed:
            yield Proviso(
                f"The quote counts on {listing(opposed, 3)} being built, whose power flows the "
                "other way and may make room. To see the loss without it, take it off the queue."
            )

    def _prepared(self, size: float) -> RealTime:
        asking = [*self._asking[:-1], replace(self._asking[-1], size=size)]
        given = self._network, self._observed, self._labels
        return prepare_real_time(*given, asking, self._snapshots, plants_alone(self._options))

    def _in_words(self, place: str) -> str:
        """Raises if a bus is cut off from all others."""
        system = self._known.system
        grid = system.grid
        buses, columns = system.ports
        fed = grid.island[buses[~np.isin(columns, self._known.newcomers)]]
        homes = system.columns.buses[self._known.newcomers]
        for applicant, bus in zip(self._asking, homes, strict=True):
            if grid.island[bus] not in fed:
                option = "bus" if applicant is self._asking[-1] else "queue"
                raise InputError(f"{option}: '{grid.buses[bus]}' is cut off from every other unit.")
        return f"It connects at '{grid.buses[bus]}', {applicant.in_words}, and is {place}."

    def _connection(self, studies: dict[float, Study], verdict: str = "") -> Connection:
        new = self._asking[-1]
        return Connection("size", studies, new.name, self._request, new.like is None, verdict)

    def ahead(self, sizes: list[float], running: Running) -> Connection:
        """With limits that are issued before each period."""
        assert self._observed is not None
        known = self._known
        given = self._network, self._history, self._observed, self._labels
        grown = Grown(*given, self._asking, self._options, known)
        notes = [*known.doubts]
        if grown.with_own_profile:
            notes.append(Proviso(OWN_PROFILE.format(listing(grown.with_own_profile, 3))))
        for note in notes:
            warn(note)
        notes += self._doubts
        chosen = slice(None) if self._snapshots is None else self._snapshots
        problems = []
        for size in sizes:
            network, history, observed, options = grown.inputs(size)
            problems.append(with_cyclic_start(prepare(network, history, chosen, options, observed)))
        is_quick = not (known.toolkit and known.toolkit.beyond_circuit)
        if self._options.method == OWNERS["priority"] and is_quick:
            requests = [Request(sizes[-1], self._options.pro_rata_cutoff), *self._others(sizes)]
            notes += self._hangs(requests, run_quotes(known, requests))
        studies = {}
        for size, problem, run in zip(sizes, problems, run_studies(problems, running), strict=True):
            assumptions = tuple(dict.fromkeys([*notes, *problem.assumptions]))
            problem = replace(problem, assumptions=assumptions)
            studies[size] = assemble_study(problem, run, int(running.blocks))
        return self._connection(studies)

    def in_real_time(self, sizes: list[float], running: Running) -> Connection:
        began = time.perf_counter()
        requests = [Request(size, self._options.pro_rata_cutoff) for size in sizes]
        requests += self._others(sizes)
        by_problem = {self._known: requests}
        if self._asking[-1].name in self._options.volt_var:  # its Mvar depend on its size
            by_problem = {
                self._prepared(each.size): [each] for each in requests[: len(sizes) - 1]
            } | {self._known: requests[len(sizes) - 1 :]}
        count = len(self._known.system.hours)
        done = 0

        def tick(more: int) -> None:
            nonlocal done
            done += more
            if running.progress:
                running.progress(done, count * len(requests))

        quotes: list[Quote] = []
        for problem, some in by_problem.items():

            def run(problem: RealTime, some: list[Request] = some) -> list[Quote]:
                if running.client is None:
                    return run_quotes(problem, some, tick)
                parts = [[each] for each in some]
                found = each_of(running.client, run_quotes, problem, parts, lambda _: tick(count))
                return [quote for (quote,) in found]

            found, verdict = judged(problem, run, _trials)
            quotes += found
        causes = [cause for quote in quotes for cause in quote.causes]
        notes = remarks(self._known, quotes[0].held, causes) + self._of_batteries() + self._doubts
        notes += self._hangs(requests[len(sizes) - 1 :], quotes[len(sizes) - 1 :])
        seconds = (time.perf_counter() - began) / len(sizes)
        studies = [
            assemble_quote(self._known, each, notes, seconds) for each in quotes[: len(sizes)]
        ]
        return self._connection(dict(zip(sizes, studies, strict=True)), verdict)

    def _of_batteries(self) -> list[str]:
        names = [each.name for each in self._asking[:-1] if each.like is None]
        if not names:
            return []
        text = (
            f"In the queue, {listing(names, 3)} has no like, so it may give or take its full size. "
            "The new unit has what is left in the worst case. The others' losses are for export."
        )
        if len(names) > MOST_BATTERIES:
            text += f" Of more than {MOST_BATTERIES} such, some are taken to act together."
        return [Proviso(text)]

    def _others(self, sizes: list[float]) -> list[Request]:
        """The largest size with other cutoffs, if there is anyone to yield."""
        cutoff = self._options.pro_rata_cutoff
        others = [min(cutoff, _NO_CUTOFF), min(_WIDER * cutoff, 1.0)]
        has_plants = len(self._known.system.columns.farms) > 1
        return [Request(sizes[-1], each) for each in others if has_plants and each != cutoff]

    def _hangs(self, requests: Iterable[Request], quotes: Iterable[Quote]) -> list[str]:
        """The first has the user's cutoff."""
        hours = self._known.system.hours
        own, *others = zip(requests, (each.lost_share(hours) for each in quotes), strict=True)
        apart = [
            f"{100 * share:.1f} % with {request.cutoff:g}"
            for request, share in others
            if abs(share - own[1]) > _HANGS
        ]
        if not apart:
            return []
        text = (
            "The loss hangs on pro_rata_cutoff, below which older plants yield to the new unit. In "
            f"real time, its largest size loses {100 * own[1]:.1f} % with {own[0].cutoff:g}, but "
            f"{' and '.join(apart)}."
        )
        warn(text)
        return [Proviso(text)]


def _trials(quotes: list[Quote]) -> list[Trial]:
    worst = ([each.worst[sign] for each in quotes if sign in each.worst] for sign in (1, -1))
    return [max(each, key=lambda pair: pair[0])[1] for each in worst if each]
