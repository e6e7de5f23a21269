"""Whatever a user hands over, as tables of cells: files, patterns, archives, frames."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import pandas as pd

from dne_pypsa.errors import InputError
from dne_pypsa.history.files import sheets
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.heading import Rows
from dne_pypsa.history.files.text import read_csv
from dne_pypsa.keywords import ReadAs

# A small archive can unpack to any size. These keep a mistake from filling the disk or the memory.
MOST_BYTES = 10 * 10**9
_MOST_PARSED_BYTES = 2 * 10**9  # of a workbook or JSON, which take many times that in memory
_MOST_NESTED = 3
_COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True, eq=False)
class Table:
    source: str  # for messages
    title: str  # the file's or sheet's name, which may tell the generator or the role
    cells: pd.DataFrame
    layout: str
    form: Form
    titles: Rows = field(default_factory=list)  # what the file has above the table
    separator: str | None = None


@dataclass(frozen=True)
class Kept:
    """What an open file held, so that it can be read again."""

    name: str
    content: str | bytes


@dataclass(eq=False)
class Files:
    """A source with the form that a command line states for it."""

    source: Any
    form: Form
    frame: pd.DataFrame | None = None  # once it is read, so that all runs of a command share it


def paths_of(given: Any) -> list[Path]:
    """The files that a path, a folder or a pattern stands for."""
    path = Path(given)
    if path.is_file():
        return [path]
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))  # noqa: PTH207
    files = sorted(each for each in found if each.is_file() and each.name[0] not in ".~")
    if files:
        return files
    raise InputError(f"There is no file '{path}'.")


def tables(given: Any, form: Form) -> Iterator[Table]:
    if isinstance(given, ReadAs):
        yield from tables(given.source, form.overlaid(given.options))
    elif isinstance(given, Kept):
        content = given.content.encode() if isinstance(given.content, str) else given.content
        yield from _Unpacker(form).read_stream(io.BytesIO(content), given.name)
    elif isinstance(given, pd.DataFrame):
        yield Table("the DataFrame", "", sheets.flat(given), "DataFrame", form)
    elif isinstance(given, str | os.PathLike):
        for path in paths_of(given):
            own = form.overlaid(form.by_file.get(path.resolve(), {}))
            yield from _Unpacker(own).read(path, str(path))
    elif hasattr(given, "read"):
        yield from _Unpacker(form).read_stream(given, name_of(given))
    elif isinstance(given, list | tuple) and given:
        for each in given:
            yield from tables(each, form)
    else:
        raise InputError(
            f"Cannot read {given!r:.60}: give a path, a pattern, an open file, a DataFrame, "
            "or a list of them."
        )


def name_of(file: Any) -> str:
    return str(getattr(file, "name", "the open file"))


def _too_large(name: str, most: float, state: str = "") -> InputError:
    return InputError(
        f"'{name}' is too large{state}: the limit is {most / 1e9:g} GB. "
        "Keep only the units and years that the study needs."
    )


class _Unpacker:
    """The content decides what a file is, not its suffix."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self._unpacked = 0

    def read_stream(self, stream: IO[Any], name: str, depth: int = 0) -> Iterator[Table]:
        if depth > _MOST_NESTED:
            raise InputError(
                f"'{name}' has over {_MOST_NESTED} archives within each other. Unpack it."
            )
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "unpacked"
            with path.open("wb") as file:
                while block := stream.read(1 << 22):
                    self._unpacked += file.write(
                        block.encode() if isinstance(block, str) else block
                    )
                    if self._unpacked > MOST_BYTES:
                        raise _too_large(name, MOST_BYTES, " once unpacked")
            yield from self.read(path, name, depth)

    def read(self, path: Path, name: str, depth: int = 0) -> Iterator[Table]:
        try:
            yield from self._read(path, name, depth)
        except InputError:
            raise
        except RecursionError:
            raise InputError(f"'{name}' is nested too deeply. Save it as a flat table.") from None
        except Exception as error:
            reason = "the memory ran out." if isinstance(error, MemoryError) else error
            raise InputError(f"'{name}' cannot be read: {reason}") from error

    def _read(self, path: Path, name: str, depth: int) -> Iterator[Table]:
        source = f"'{name}'"
        title = Path(name).name.split(".")[0]
        with path.open("rb") as file:
            head = file.read(64)
        if path.stat().st_size > MOST_BYTES:
            raise _too_large(name, MOST_BYTES)
        opener = next((each for mark, each in _COMPRESSED.items() if re.match(mark, head)), None)
        if opener:
            with opener(path) as stream:
                yield from self.read_stream(stream, name, depth + 1)
        elif head.startswith(b"PK\x03\x04"):
            yield from self._read_zip(path, name, depth)
        elif head.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{source} is an old Excel file (.xls). Save it as .xlsx or CSV.")
        elif head.startswith(b"PAR1"):
            yield Table(source, title, sheets.read_parquet(path, source), "Parquet", self.form)
        elif head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
            cells, titles = sheets.read_netcdf(path, source)
            yield Table(source, title, cells, "netCDF", self.form, titles)
        elif sheets.is_json(head):
            if path.stat().st_size > _MOST_PARSED_BYTES:
                raise _too_large(name, _MOST_PARSED_BYTES)
            cells, titles = sheets.read_json(path, source)
            yield Table(source, title, cells, "JSON", self.form, titles)
        else:
            cells, titles, separator, encoding = read_csv(path, source, self.form)
            layout = f"{encoding} text split at {separator!r}"
            yield Table(source, title, cells, layout, self.form, titles, separator)

    def _read_zip(self, path: Path, name: str, depth: int) -> Iterator[Table]:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
            if "mimetype" in names:
                raise InputError(f"'{name}' is an OpenDocument file. Save it as .xlsx or CSV.")
            if self._unpacked + sum(each.file_size for each in archive.infolist()) > MOST_BYTES:
                raise _too_large(name, MOST_BYTES, " once unpacked")
            if "xl/workbook.xml" in names:
                if path.stat().st_size > _MOST_PARSED_BYTES:
                    raise _too_large(name, _MOST_PARSED_BYTES)
                found = sheets.read_workbook(path, f"'{name}'", self.form)
                for sheet, (cells, titles) in found.items():
                    title = sheet if len(found) > 1 else Path(name).stem
                    yield Table(
                        f"'{name}'", title, cells, f"Excel sheet '{sheet}'", self.form, titles
                    )
                return
            members = [
                each
                for each in sorted(names)
                if not each.endswith("/")
                and not Path(each).name.lower().startswith((".", "readme"))
            ]
            if not members:
                raise InputError(f"'{name}' is an archive with no file in it.")
            for member in members:
                with archive.open(member) as stream:
                    yield from self.read_stream(stream, f"{name}/{member}", depth + 1)
