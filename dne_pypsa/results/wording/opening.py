"""The first lines of any result, and the table that follows them."""

from html import escape
from typing import Any

import pandas as pd

from dne_pypsa.model import Proviso
from dne_pypsa.results.comparison import Comparison
from dne_pypsa.results.connection import Connection
from dne_pypsa.results.fields import Dispatch, Study
from dne_pypsa.results.hosting import Hosting
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.results.summaries import UNUSABLE
from dne_pypsa.results.wording import cautions as caution
from dne_pypsa.results.wording.comparison import best_studies, comparison_answer
from dne_pypsa.results.wording.connection import connection_answer, sizes_table
from dne_pypsa.results.wording.control import voltage_control
from dne_pypsa.results.wording.dispatch import dispatch_answer
from dne_pypsa.results.wording.hosting import buses_table, hosting_answer, yielding
from dne_pypsa.results.wording.owners import owners
from dne_pypsa.results.wording.schedule import schedule_answer, totals_table
from dne_pypsa.results.wording.tables import carriers_table, limits_table, summary_table

Worded = Dispatch | Schedule | Study | Comparison | Hosting
_MOST_ROWS = 12  # of limits in a console; more would push the sentences off the screen


def as_comparison(result: Study | Comparison) -> Comparison:
    """A study is put into words and into a report as a comparison of one."""
    if isinstance(result, Study):
        return Comparison("method", {result.settings["method"]: result})
    return result


def leader(comparison: Comparison) -> Any:
    """The value whose study the first sentences and the report open with."""
    if isinstance(comparison, Connection):
        return max(comparison.studies)
    return best_studies(comparison)[0]


def answer(result: Worded) -> list[str]:
    if isinstance(result, Hosting):
        return hosting_answer(result)
    if isinstance(result, Dispatch):
        return dispatch_answer(result) + voltage_control(result)
    if isinstance(result, Schedule):
        return schedule_answer(result) + owners(result) + voltage_control(result)
    runs = as_comparison(result)
    found = connection_answer(runs) if isinstance(runs, Connection) else comparison_answer(runs)
    return found + owners(runs[leader(runs)]) + voltage_control(runs[leader(runs)])


def cautions(result: Worded) -> list[str]:
    if isinstance(result, Hosting):
        return [
            *(each for each in result.assumptions if isinstance(each, Proviso)),
            *yielding(result),
        ]
    if isinstance(result, Dispatch):
        return caution.of_dispatch(result)
    if isinstance(result, Schedule):
        return [*caution.incidents(result), *caution.provisos(result)]
    return caution.of_comparison(as_comparison(result))


def opening(result: Worded) -> list[str]:
    """The cautions come right after the first sentence, so that nobody reads past them."""
    first, *rest = answer(result)
    if isinstance(result, Connection | Hosting):  # its first sentence claims no proof
        return [first, *rest, *cautions(result)]
    return [first, *cautions(result), *rest]


def _table(result: Worded) -> pd.DataFrame:
    if isinstance(result, Hosting):
        return buses_table(result)
    if isinstance(result, Dispatch):
        return pd.DataFrame() if result.status == UNUSABLE else limits_table(result)
    if isinstance(result, Schedule):
        return totals_table(result)
    if isinstance(result, Connection):
        return sizes_table(result)
    return summary_table(as_comparison(result))


def _tables(result: Worded) -> list[pd.DataFrame]:
    more = [carriers_table(result)] if isinstance(result, Study) else []
    return [each for each in (_table(result), *more) if each.size]


def as_text(result: Worded) -> str:
    most = None if isinstance(result, Study | Comparison) else _MOST_ROWS
    tables = [each.to_string(max_rows=most) for each in _tables(result)]
    return "\n\n".join(["\n".join(opening(result)), *tables])


def as_html(result: Worded) -> str:
    paragraphs = [f"<p>{escape(line)}</p>" for line in opening(result)]
    return "".join([*paragraphs, *(each.to_html(max_rows=20) for each in _tables(result))])
