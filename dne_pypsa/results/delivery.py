"""An output folder holds one run, and tells a reader which, and whether a later one failed.

docs/results.md#one-run-in-a-folder describes what a reader sees.
"""

import hashlib
import json
import re
import shutil
import tempfile
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from dne_pypsa.results.atomic import flush, reserved
from dne_pypsa.results.fields import Dispatch, Study
from dne_pypsa.results.hosting import Hosting
from dne_pypsa.results.layout import Csv, layouts
from dne_pypsa.results.schedule import Schedule

MANIFEST = "dne-run.json"
RUNNING = "dne-running.txt"
FAILED = "dne-failed.txt"
_DRAFT = ".draft-"
# A key that only that kind's summary has, in the order in which they are tried.
_KINDS = {"advisory_periods": Schedule, "curtailed_mwh": Study, "status": Dispatch}
HOSTING_TABLES = "summary", "capacity", "binding", "export_room", "import_room"
_OF_ALL = ["network.nc", "network.json", "summary.json", "report.html"]


def _names(kind: type | None) -> list[str]:
    """Of the files that a result of one kind may have, or a comparison."""
    if kind is None:
        return ["summary.json", "report.html", "summary.csv", "units.csv", "new_unit.csv"]
    if kind is Hosting:
        return [*_OF_ALL, *(f"{each}.csv" for each in HOSTING_TABLES)]
    tables = [name for name, each in layouts(kind).items() if each.csv is not Csv.NEVER]
    tables += [] if kind is Dispatch else ["units"]
    tables += ["uncontrolled_ranges"] if kind is Schedule else []
    long = ["limits", "group_limits"] if kind is Schedule else []
    return [
        *_OF_ALL,
        *(f"{each}.csv" for each in tables + long),
        *(f"{each}.json" for each in long),
    ]


def may_write(name: str) -> bool:
    """Whether any run could write a file of that name."""
    is_table = any(name in _names(kind) for kind in (*_KINDS.values(), Hosting, None))
    return is_table or name in ("openadr.json", MANIFEST, RUNNING, FAILED)


def _now() -> str:
    return pd.Timestamp.now("UTC").isoformat(timespec="seconds")


def _digest(path: Path) -> str | None:
    with suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def _json(path: Path) -> dict[str, Any]:
    """Empty if the file is missing or damaged."""
    with suppress(OSError, ValueError):
        found = json.loads(path.read_text("utf-8"))
        return found if isinstance(found, dict) else {}
    return {}


def listed_files(folder: Path) -> dict[str, str]:
    """Those of the folder's run, with their digests. A manifest never leads out of its folder."""
    files = _json(folder / MANIFEST).get("files")
    is_ours = re.compile(r"(?:(?!\.\./)[\w.-]+/)?([\w.]+)").fullmatch
    return {
        name: digest
        for name, digest in (files.items() if isinstance(files, dict) else ())
        if (found := is_ours(name)) and may_write(found[1])
    }


def _unlisted_files(folder: Path) -> list[Path]:
    """Those of a release that wrote no manifest, going by the run's summary."""
    summary = _json(folder / "summary.json")
    if not summary or not any((folder / each).exists() for each in ("report.html", "network.nc")):
        return []
    kind = next((kind for key, kind in _KINDS.items() if key in summary), None)
    files = [folder / name for name in _names(kind)]
    for study in folder.glob("*/network.nc") if kind is None else ():
        if not any((study.parent / each).exists() for each in ("report.html", MANIFEST)):
            files += _unlisted_files(study.parent)  # with either, it is a run of its own
    return files


def _earlier_files(folder: Path) -> set[Path]:
    """Of its run, and of any that was killed while it moved in. A changed file is the user's."""
    files = set() if (folder / MANIFEST).exists() else set(_unlisted_files(folder))
    for holder in folder, *folder.glob(f"{_DRAFT}*"):
        listed = listed_files(holder)
        files |= {folder / name for name in listed if _digest(folder / name) == listed[name]}
    return files


def doubts(folder: Path) -> Iterator[str]:
    """Why a folder's files may not be what a reader wants."""
    if (folder / FAILED).exists():
        yield f"A later run in '{folder}' has failed, as {FAILED} says. These results are older."
    listed = listed_files(folder)
    changed = [name for name in listed if _digest(folder / name) != listed[name]]
    if changed:
        yield f"'{folder / changed[0]}' is not as the run in {MANIFEST} wrote it."


def _note(path: Path, text: str) -> None:
    """On a full disk the file's name has to say it all."""
    with suppress(OSError), path.open("a", encoding="utf-8", errors="replace") as file:
        print(text, file=file)


@contextmanager
def one_run(folder: Path) -> Iterator[None]:
    """Keep other runs out. If this one fails, say so beside the results that it leaves standing."""
    running = folder / RUNNING
    with reserved(folder):
        if running.exists():
            _fail(folder, "It was killed.")
        # With no results, a folder has nothing that could pass for this run's.
        has_results = (folder / MANIFEST).exists() or bool(_unlisted_files(folder))
        try:
            if has_results:
                running.touch()
                _note(running, f"A run began at {_now()}.")
            yield
        except BaseException as error:
            if running.exists():
                _fail(folder, f"It failed at {_now()}: {str(error) or type(error).__name__}")
            raise
        for name in FAILED, RUNNING:
            (folder / name).unlink(missing_ok=True)


def _fail(folder: Path, cause: str) -> None:
    (folder / RUNNING).replace(folder / FAILED)
    _note(folder / FAILED, cause)


@contextmanager
def replacing(folder: Path, about: Mapping[str, Any], kept: Collection[Path]) -> Iterator[Path]:
    """Gives a folder to write into, whose files then take the place of the earlier run's.

    Every file is complete before any moves. Those in `kept` are inputs, and never go.
    """
    folder.mkdir(parents=True, exist_ok=True)
    for left in folder.glob(f"{_DRAFT}*"):  # by a run that was killed, and may have filled the disk
        for path in left.rglob("*"):
            if path.is_file() and path.name != MANIFEST:
                path.unlink()
    draft = Path(tempfile.mkdtemp(dir=folder, prefix=_DRAFT))
    try:
        earlier = _earlier_files(folder)
        yield draft
        names = _seal(draft, about)
    except BaseException:
        shutil.rmtree(draft)
        raise
    inputs = {each.resolve() for each in kept}
    for path in earlier - {folder / name for name in names}:
        if path.resolve() not in inputs:
            path.unlink(missing_ok=True)
        if path.parent != folder:
            with suppress(OSError):  # unless more is in it
                path.parent.rmdir()
    # The limits come late, so a program that sees new ones finds all else there too.
    for name in *sorted(names, key=lambda each: Path(each).stem == "limits"), MANIFEST:
        (folder / name).parent.mkdir(exist_ok=True)
        (draft / name).replace(folder / name)
    for left in folder.glob(f"{_DRAFT}*"):
        shutil.rmtree(left)


def _seal(draft: Path, about: Mapping[str, Any]) -> list[str]:
    """Write the manifest, and give the names that it lists."""
    paths = sorted(each for each in draft.rglob("*") if each.is_file())
    files = {each.relative_to(draft).as_posix(): _digest(each) for each in paths}
    record = {"run": uuid.uuid4().hex, "written_at": _now(), **about, "files": files}
    (draft / MANIFEST).write_text(json.dumps(record, indent=1))
    for path in *paths, draft / MANIFEST:
        flush(path)
    return list(files)
