"""report.html: one file that needs no network."""

from importlib.metadata import version
from importlib.resources import files

import jinja2
from plotly.offline import get_plotlyjs

from dne_pypsa.results.fields import Comparison, Study
from dne_pypsa.results.tables import as_comparison, summary_table


def render(result: Study | Comparison, title: str) -> str:
    comparison = as_comparison(result)
    studies = comparison.studies
    figures = [comparison.plot_limits(), comparison.plot_output()]
    if len(studies) > 1:
        figures.insert(0, comparison.plot_summary())
    if comparison.option == "curtailment_price":
        figures.insert(0, comparison.plot_tradeoff())
    first = next(iter(studies.values()))
    settings = {
        name: ", ".join(dict.fromkeys(str(study.settings[name]) for study in studies.values()))
        for name in first.settings
        if any(study.settings[name] not in (None, {}) for study in studies.values())
    }
    drawn = [
        figure.to_html(full_html=False, include_plotlyjs=False, config={"displaylogo": False})
        for figure in [*figures, comparison.plot_binding()]
    ]
    template = files("dne_pypsa.results").joinpath("report.html.jinja").read_text(encoding="utf-8")
    return jinja2.Template(template, autoescape=True).render(
        title=title,
        snapshots=first.periods.index,
        units=first.available.shape[1],
        summary=summary_table(comparison),
        figures=drawn[:-1],
        binding=drawn[-1],
        troubles=comparison._troubles(),
        settings=settings,
        assumptions=dict.fromkeys(each for study in studies.values() for each in study.assumptions),
        plotly=get_plotlyjs(),
        version=version("dne-pypsa"),
    )
