"""Writes the manual's tables of options, commands, fields and plots: python docs/make_tables.py

Each stands between a comment with its name and the comment `end`.
"""

import inspect
import re
from functools import cached_property, partial
from pathlib import Path

import typer

import dne_pypsa as dne
from dne_pypsa import helptext, keywords
from dne_pypsa.cli.commands import app
from dne_pypsa.results.connection import Connection

PAGES = [Path(__file__).with_name(name) for name in ("reference.md", "results.md")]
RESULTS = dne.Dispatch, dne.Schedule, dne.Study, dne.Hosting


def table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |\n" for row in [headings, *rows]]
    lines.insert(1, "|---" * len(headings) + "|\n")
    return "".join(lines)


def summary_of(documented: object) -> str:
    return " ".join(inspect.getdoc(documented).partition("\n\n")[0].split())


def options() -> str:
    """An option that has a page of its own gets one sentence here."""
    parts = []
    for section in keywords.SECTIONS:
        rows = []
        for name in section.__annotations__:
            text = helptext.descriptions()[name]
            page = re.search(r"See docs/(\S+)\.$", text)
            label = f"[`{name}`]({page[1]})" if page else f"`{name}`"
            default = helptext.defaults()[name]
            shown = "" if default in (None, {}) else f"`{default!r}`".replace("'", '"')
            rows.append([label, shown, helptext.first_sentence(name) if page else text])
        parts.append(f"### {section.__doc__}\n\n{table(['Option', 'Default', 'Meaning'], rows)}")
    return "\n".join(parts)


def commands() -> str:
    found = typer.main.get_command(app).commands
    rows = [[f"`{name}`", each.help.partition("\n\n")[0]] for name, each in found.items()]
    return table(["`dne-pypsa`", "What it does"], rows)


def fields(kind: type) -> str:
    attributes = inspect.getdoc(kind).partition("----------\n")[2]
    texts = {
        re.sub(r"\w+", r"`\g<0>`", names): " ".join(text.split())
        for names, text in re.findall(r"(?m)^(\w.*)((?:\n    .*)+)", attributes)
    }
    for name, member in vars(kind).items():
        if isinstance(member, property | cached_property) and not name.startswith("_"):
            texts[f"`{name}`"] = summary_of(member)
    return table(["Field", "Content"], [list(row) for row in texts.items()])


def plots() -> str:
    kinds = {kind.__name__: kind for kind in (*RESULTS, dne.Comparison)} | {"A quote": Connection}
    rows = [
        [label, ", ".join(f"`{name}`" for name in vars(kind) if name.startswith("plot_"))]
        for label, kind in kinds.items()
    ]
    return table(["Result", "Methods"], rows)


TABLES = {"options": options, "commands": commands, "plots": plots}
TABLES |= {kind.__name__: partial(fields, kind) for kind in RESULTS}


def filled(page: Path) -> str:
    def part(found: re.Match[str]) -> str:
        return f"<!-- {found[1]} -->\n\n{TABLES[found[1]]()}\n<!-- end -->"

    return re.sub(r"(?s)<!-- (\w+) -->\n.*?<!-- end -->", part, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page), encoding="utf-8")
