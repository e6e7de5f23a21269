"""pandapower's readers import the modules that a file names, so the names are checked first."""

import json
import re
from pathlib import Path
from typing import Any

from dne_pypsa.errors import InputError

# Patterns of a module, and of the classes that a file may take from it.
_ALLOWED = {
    r"pandapower\.auxiliary": "pandapowerNet",
    r"pandapower\.(control|timeseries|protection)(\.[a-zA-Z]\w*)*": r"[A-Z]\w*",
    r"pandas(\.core(\.[a-z]\w*)+)?": r"DataFrame|Series|\w*Index",
    r"geopandas\.geodataframe": "GeoDataFrame",
    "numpy": r"array|bool_?|u?int\d*|float\d*|complex\d*|str_",
    "builtins": "tuple|set|frozenset|complex",
    "networkx": "MultiGraph",
    "shapely": r"[A-Z]\w*",
}
_TABLES = ("DataFrame", "Series", "GeoDataFrame")
# The keys of a table go to pandas.read_json, where others would name files or engines.
_TABLE_KEYS = re.compile(
    "_module|_class|_object|orient|dtype|typ|crs|columns|is_multi(index|column)|(index|column)_names?"
)


def screen_json(text: str, path: Path) -> None:
    """Raises `InputError` if the text, or JSON nested in its strings, names anything else."""

    def refuse(what: str) -> InputError:
        return InputError(
            f"'{path}' {what}. Opening it could run code or read other files. If you trust the "
            "file, open it with pandapower yourself and pass the net."
        )

    def visit(value: Any) -> None:
        if isinstance(value, list):
            for each in value:
                visit(each)
        elif isinstance(value, str) and _may_name_a_module(value):
            screen_json(value, path)

    def check(pairs: list[tuple[str, Any]]) -> None:
        entry = dict(pairs)
        if "_module" in entry:
            module = str(entry["_module"])
            kind = str(entry.get("_class"))
            if not any(
                re.fullmatch(modules, module) and re.fullmatch(classes, kind)
                for modules, classes in _ALLOWED.items()
            ):
                raise refuse(f"names '{kind}' of the module '{module}', which is no network data")
            data = entry.get("_object")
            inline = isinstance(data, str) and data.lstrip().startswith(("{", "["))
            if kind in _TABLES and not (inline and all(map(_TABLE_KEYS.fullmatch, entry))):
                raise refuse("holds a table that is not written out in the file")
        visit([value for _, value in pairs])

    try:
        visit(json.loads(text, object_pairs_hook=check))
    except json.JSONDecodeError as error:
        # pandas parses more leniently, so what cannot be checked cannot be let through.
        raise InputError(f"'{path}' cannot be read as a network: broken JSON, {error}") from error


def _may_name_a_module(text: str) -> bool:
    return text.lstrip().startswith(("{", "[", '"')) and ("_module" in text or "\\u" in text)


def screen_workbook(path: Path) -> None:
    import openpyxl

    workbook = openpyxl.load_workbook(path, read_only=True, data_only=True)
    try:
        if "bus" not in workbook.sheetnames:
            raise InputError(f"'{path}' has no sheet 'bus', so it is not a pandapower net.")
        for sheet in workbook:
            sheet.reset_dimensions()  # as pandas does, since a sheet can understate its size
            for row in sheet.values:
                for cell in row:
                    if isinstance(cell, str) and _may_name_a_module(cell):
                        screen_json(cell, path)
    finally:
        workbook.close()
