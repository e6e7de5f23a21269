"""What a command line names, loaded: a built-in case, or a user's files."""

from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.files import read_network
from dne_pypsa.adapters.pandapower.controllers import CONTROLLERS
from dne_pypsa.adapters.pandapower.results import stored_profiles
from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.cases.catalogue import LEADS, Case, is_case, load_case
from dne_pypsa.cases.made_up import make_case
from dne_pypsa.cli.flags import Data, Reading, Running, Span, pairs
from dne_pypsa.errors import InputError, listing, suggestion, warn
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.members import read_coming
from dne_pypsa.history.files.reading import Reader
from dne_pypsa.history.files.sources import paths_of
from dne_pypsa.history.history import History, clock_free, folded
from dne_pypsa.options import DATA, SOLVED
from dne_pypsa.simulation.preparation.base_points import read_file


class Inputs:
    def __init__(self, data: Data, reading: Reading) -> None:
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
            self.profiles = {
                **(self.profiles or {}),
                (table, column): self._profile(table, column, path),
            }

    def _note(self, sources: list[Path]) -> None:
        self.files += [path for source in sources for path in paths_of(source)]

    def _profile(self, table: str, column: str, path: str) -> pd.DataFrame:
        """`--unit` is that of generators' output, so other profiles go by their headers."""
        generates = table in ("gen", "sgen") and column.endswith("p_mw")
        unit = self.reading.unit
        if unit and not generates and folded(unit) != "mw":
            warn(f"--unit {unit} is not applied to {table}.{column}; only its headers count.")
        capacity = networks.capacities(self.network, table)
        form = self.reading.form(columns=None, unit=unit if generates else None, capacity=capacity)
        frame = Reader(form).profile(path)
        names = self.reading.form().targets
        return frame.rename(
            columns=lambda name: names.get(folded(name), (name,))[0] if generates else name
        )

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

    def options(self) -> dict[str, Any]:
        """The profiles, and the files about the coming periods."""
        history = self.history
        options: dict[str, Any] = {"profiles": self.profiles}
        for name in DATA:
            source = getattr(self.data, name)
            if source:
                # The history's options for keys, values and issues are about its own columns.
                of_history = dict.fromkeys(("keys", "values", "where", "issued") if history else ())
                form = self.reading.form(
                    capacity=networks.capacities(self.network), lead=0, **of_history
                )
                options[name] = read_coming(Reader(form), name, source, history)
        source = self.data.base_points
        if source == SOLVED:
            options["base_points"] = SOLVED
        elif source:
            reading = self.reading
            form = Form(
                dayfirst=reading.dayfirst,
                decimal=reading.decimal,
                timezone=reading.timezone,
                encoding=reading.encoding,
            )
            options["base_points"] = read_file(source, form)
        return options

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
        if (self.data.samples or self.data.quantiles) and not self.data.actual:
            return None
        raise InputError(
            "Give the history: --forecast FILE --actual FILE, or --history FILE with both. "
            "With measured output alone, give --actual FILE --persistence 1. "
            "With an ensemble or quantiles, give --samples FILE or --quantiles FILE. "
            "With no data at all, --assume-error 0.05 makes up errors of 5 % of capacity."
        )

    def snapshots(self, running: Span) -> pd.Index:
        index = networks.snapshots_of(self.network, self.profiles)
        first = positions(index, [running.start])[0] if running.start else 0
        return index[first:][: running.periods]

    def observed(self, running: Running) -> pd.DataFrame:
        if running.observed:
            self._note(running.observed)
            numbered = self.snapshots(running).dtype.kind in "iu"
            return self._renewables.observed(running.observed, numbered)
        case = self._made_up or self.case
        if case and not (self.data.forecast or self.data.actual):
            return case.observed
        history = self.history
        if not (history and self.snapshots(running).isin(clock_free(history.actual.index)).any()):
            raise InputError(
                "Give the available output over the snapshots with --observed FILE; "
                "the history does not reach them."
            )
        return history.actual
