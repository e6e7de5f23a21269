"""What a command line names, loaded: a built-in case, or a user's files."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.files import read_network
from dne_pypsa.adapters.new_unit import all_buses
from dne_pypsa.adapters.pandapower.controllers import CONTROLLERS
from dne_pypsa.adapters.pandapower.results import stored_profiles
from dne_pypsa.adapters.pandapower.tables import on_clock
from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.cases.catalogue import LEADS, Case, is_case, load_case
from dne_pypsa.cases.made_up import make_case
from dne_pypsa.cli.flags import Data, Like, Observing, Reading, Span, pairs
from dne_pypsa.errors import InputError, counted, listing, suggestion, warn
from dne_pypsa.history.clock import as_snapshots, in_utc
from dne_pypsa.history.files.advice import advising_read_as
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.queue import read_like
from dne_pypsa.history.files.reading import Reader
from dne_pypsa.history.files.sources import Files, paths_of
from dne_pypsa.history.files.zones import snapshot_zone
from dne_pypsa.history.history import History, folded
from dne_pypsa.history.known import issue_time
from dne_pypsa.keywords import Profiles
from dne_pypsa.options import DATA, Options
from dne_pypsa.parsers import SOLVED
from dne_pypsa.simulation.preparation.base_points import read_file
from dne_pypsa.simulation.preparation.real_time import times_of


class Inputs:
    def __init__(
        self,
        data: Data,
        reading: Reading,
        zone: str | None = None,
        is_ahead: bool = False,
        has_envelopes: bool = False,
    ) -> None:
        """`is_ahead` says that limits are to be issued, so that a profile's latest issue serves."""
        self.zone = snapshot_zone(zone)
        self._is_ahead = is_ahead
        self._has_envelopes = has_envelopes
        self._reissued: list[tuple[str, str, str]] = []  # profiles whose files have times of issue
        self.data = data
        self.reading = reading
        self.case = None
        self.files: list[Path] = []
        if is_case(data.source):
            # `load_case` checks the two texts.
            choices: list[Any] = [data.toolkit, None if data.forecast else reading.lead]
            self.case = load_case(data.source, *choices)
            self.network = self.case.network
            self.profiles = self.case.profiles
        elif not Path(data.source).exists():
            raise InputError(
                f"'{data.source}' is neither a file nor one of the cases {listing(LEADS)}."
                + suggestion(data.source, LEADS)
            )
        elif data.toolkit not in (None, "pypsa") or (reading.lead and not data.forecast):
            raise InputError(
                "--toolkit applies to a built-in case, and --lead to that or --forecast."
            )
        else:
            self.files.append(Path(data.source))
            self.network = read_network(data.source)
            self.profiles = None
            if networks.is_pandapower(self.network):
                self.profiles = stored_profiles(self.network)
        self.network = networks.select(self.network, data.scenario, data.investment_period)
        coming = [path for name in DATA for path in getattr(data, name) or ()]
        coming += [Path(data.base_points)] if data.base_points not in (None, SOLVED) else []
        self._note([*coming, *(data.forecast or ()), *(data.actual or ())])
        files = [each for each in data.profile or () if each != CONTROLLERS]
        if len(files) < len(data.profile or ()):
            self.profiles = networks.profiles_of_controllers(self.network)
        for key, path in pairs("--profile", files).items():
            table, _, column = key.partition(".")
            self._note([Path(path)])
            self._read_profile(table, column, path)

    def _note(self, sources: list[Path]) -> None:
        self.files += [path for source in sources for path in paths_of(source)]

    def _read_profile(
        self, table: str, column: str, path: str, issue: pd.Timestamp | None = None
    ) -> None:
        """`--unit` is that of generators' output, so other profiles go by their headers."""
        generates = table in ("gen", "sgen") and column.endswith("p_mw")
        unit = self.reading.unit
        if unit and not generates and folded(unit) != "mw":
            warn(f"--unit {unit} is not applied to {table}.{column}; only its headers count.")
        capacity = networks.capacities(self.network, table)
        if column.endswith("_pu") and not networks.is_pandapower(self.network):
            # Such a series takes shares as they are.
            capacity = {name: 1.0 for each in self.network.components for name in each.static.index}
        reader = Reader(
            self.reading.form(
                columns=None,
                unit=unit if generates else None,
                capacity=capacity,
                lead=self.reading.lead or (0 if self._is_ahead else None),
                known_at=issue,
            )
        )
        with advising_read_as():
            frame = reader.profile(path)
        if issue is None and any(each.issued for each in reader.descriptions):
            self._reissued.append((table, column, path))
        names = self.reading.form().targets
        if generates:
            frame = frame.rename(columns=lambda name: names.get(folded(name), (name,))[0])
        self.profiles = {**(self.profiles or {}), (table, column): frame}

    def issue_at(self, given: str | None, first: str | None) -> None:
        """Forget what the profiles' files issued later. The snapshots may come from those files."""
        if self._reissued:
            snapshots = self.snapshots(Span(first, 1))
            issue = issue_time(Options.parse({"issued_at": given}).issued_at, snapshots, self.zone)
            for profile in self._reissued if issue else ():
                self._read_profile(*profile, issue)

    @cached_property
    def _renewables(self) -> Reader:
        return Reader(self.reading.form(capacity=networks.capacities(self.network)))

    @cached_property
    def _made_up(self) -> Case | None:
        data = self.data
        if data.assume_error is None:
            if data.renewable or data.seed is not None:
                raise InputError("--renewable and --seed go with --assume-error.")
            return None
        if data.forecast or data.actual:
            raise InputError("--assume-error makes up a history, so it takes no history file.")
        units = data.renewable or (list(self.case.observed) if self.case else None)
        return make_case(
            self.network, data.assume_error, units, data.seed or 0, profiles=self.profiles
        )

    def options(self, in_real_time: bool = False) -> dict[str, Any]:
        """The profiles, and the files about the coming periods."""
        history = None if in_real_time else self.history
        options: dict[str, Any] = {"profiles": self.profiles}
        for name in DATA:
            source = getattr(self.data, name)
            if source:
                # The history's options for keys, values and issues are about its own columns.
                of_history = dict.fromkeys(("keys", "values", "where", "issued") if history else ())
                options[name] = Files(source, self.reading.form(**of_history))
        source = self.data.base_points
        if source == SOLVED:
            options["base_points"] = SOLVED
        elif source:
            options["base_points"] = read_file(source, self._plain_form)
        return options

    @property
    def _plain_form(self) -> Form:
        """For a table that is not of the renewable units' output."""
        reading = self.reading
        return Form(
            dayfirst=reading.dayfirst,
            decimal=reading.decimal,
            timezone=reading.timezone,
            encoding=reading.encoding,
            by_file=reading.by_file(),
        )

    def table(self, paths: list[Path] | None) -> Any:
        self._note(paths or [])
        return Files(paths, self._plain_form) if paths else None

    def like(self, flags: Like) -> Any:
        if flags.like_file is None:
            return flags.like
        if flags.like is not None:
            raise InputError("Give either --like or --like-file.")
        self._note([flags.like_file])
        with advising_read_as():
            return read_like(flags.like_file, self._plain_form)

    def buses(self, given: list[str] | None) -> list[str] | None:
        """Commas part them, unless a bus has the whole text as its name."""
        known = all_buses(self.network) if given else {}
        parts = ([text] if text in known else text.split(",") for text in given or ())
        return [bus.strip() for each in parts for bus in each] or None

    @property
    def names_history(self) -> bool:
        """Whether a flag gives anything that limits could be issued ahead from."""
        data = self.data
        numbers = data.persistence, data.assume_error
        return bool(data.forecast or data.samples or data.quantiles) or numbers != (None, None)

    def measured(self, running: Observing) -> pd.DataFrame | None:
        """The existing plants' output for a control in real time. None for the network's own."""
        if running.observed and self.data.actual:
            raise InputError("With no history, give either --observed or --actual.")
        files = running.observed or self.data.actual
        if not files:
            return self.case.observed if self.case else None
        self._note(files)
        return self._renewables.observed(files, self.snapshots(Span()).dtype.kind in "iu")

    @cached_property
    def history(self) -> History | None:
        if self._made_up:
            return self._made_up.history
        if self.data.persistence is not None:
            if self.data.forecast or not self.data.actual:
                raise InputError("--persistence takes --actual FILE, and no forecast.")
            measured = self._renewables.observed(self.data.actual)
            return History.persistence(measured, self.data.persistence)
        if self.data.forecast:
            return self._renewables.history(self.data.forecast, self.data.actual)
        if self.case and not self.data.actual:
            return self.case.history
        if (
            self.data.samples or self.data.quantiles or self._has_envelopes
        ) and not self.data.actual:
            return None
        raise InputError(
            "Give the history: --forecast FILE --actual FILE, or --history FILE with both. "
            "With measured output alone, give --actual FILE --persistence 1. "
            "With an ensemble or quantiles, give --samples FILE or --quantiles FILE. "
            "With no data at all, --assume-error 0.05 makes up errors of 5 % of capacity."
        )

    def snapshots(self, running: Span, timed: Sequence[Any] = ()) -> pd.Index:
        """A net with no profiles has those of the first frame or Series among the `timed`."""
        profiles: Profiles = self.profiles
        if networks.is_pandapower(self.network):
            profiles = on_clock(self.network, profiles, self.zone)
        index = networks.snapshots_of(self.network, profiles)
        times = times_of(timed)
        if networks.is_pandapower(self.network) and not profiles and times is not None:
            index = as_snapshots(times, self.zone)
        first = positions(index, [running.start], zone=self.zone)[0] if running.start else 0
        chosen = index[first:][: running.periods]
        if len(chosen) < (running.periods or 0):
            warn(
                f"--periods is {running.periods}, but the network's last snapshot is {index[-1]}. "
                f"That leaves {counted(len(chosen), 'period')}."
            )
        return chosen

    def observed(self, running: Observing) -> pd.DataFrame | None:
        if running.observed:
            self._note(running.observed)
            numbered = self.snapshots(running).dtype.kind in "iu"
            return self._renewables.observed(running.observed, numbered)
        case = self._made_up or self.case
        if case and not (self.data.forecast or self.data.actual):
            return case.observed
        history = self.history
        if history is None and not self.names_history:  # envelopes alone
            return None
        starts = in_utc(self.snapshots(running), self.zone)
        if not (history and starts.isin(history._in_utc(history.actual.index, self.zone)).any()):
            raise InputError(
                "Give the available output over the snapshots with --observed FILE; "
                "the history does not reach them."
            )
        return history.actual
