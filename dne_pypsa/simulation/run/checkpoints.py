"""Finished stretches on disk, so that a killed run can go on."""

import dataclasses
import hashlib
import json
import shutil
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dne_pypsa.errors import InputError
from dne_pypsa.results.atomic import written_whole
from dne_pypsa.simulation.preparation.problem import Problem
from dne_pypsa.simulation.run.horizon import Stretch

_TABLES = [each.name for each in dataclasses.fields(Stretch)][2:]  # after arrays and figures


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()

    def feed(value: Any) -> None:
        if dataclasses.is_dataclass(value):
            for field in dataclasses.fields(value):
                if field.name != "assumptions":
                    feed(getattr(value, field.name))
        elif isinstance(value, pd.DataFrame):
            feed(value.to_csv() if value.size else None)
        elif sparse.issparse(value):
            feed((value.shape, value.indptr, value.indices, value.data))
        elif isinstance(value, np.ndarray) and value.dtype != object:
            digest.update(np.ascontiguousarray(value).data)
        elif isinstance(value, tuple | list | pd.Index | np.ndarray):
            for each in value:
                feed(each)
        else:
            digest.update(f"{value}\0".encode())

    feed(values)
    return digest.hexdigest()


def _release() -> str:
    """The version, and a digest of the code, since a checkout changes under one number."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return f"{version('dne-pypsa')}+{_digest([each.read_text('utf-8') for each in sources])[:12]}"


def _identity(problem: Problem, blocks: int) -> dict[str, Any]:
    return {
        **problem.options.settings(),
        "blocks": blocks,
        "network or snapshots": _digest(problem.system),
        "periods": problem.count,
        "history": _digest(problem.sampler.contents),
        "observed output": _digest(problem.available),
        "given base points": _digest(problem.base_points),
        "AC data": _digest(problem.toolkit.contents if problem.toolkit else None),
    }


def _extra_rows(problem: Problem, steps: range) -> str:
    """A digest of what `extra_functionality` adds. Its code alone does not tell that."""
    if problem.extension is None:
        return ""
    system = problem.system
    periods = (system.period(step, system.state_before(step)) for step in steps)
    return _digest([dataclasses.replace(problem.extension(each), extend=None) for each in periods])


class Checkpoints:
    """The saved stretches of some studies, in a folder that holds nothing else."""

    def __init__(self, folder: Path, problems: list[Problem], blocks: int, resume: bool) -> None:
        self.folder = folder
        self.problems = problems
        current = json.loads(json.dumps([_identity(problem, blocks) for problem in problems]))
        manifest = folder / "run.json"
        # A run that stopped before its first stretch has nothing to lose.
        if manifest.exists() and (resume or any(folder.glob("study-*"))):
            if not resume:
                raise InputError(
                    f"'{folder}' holds a saved run. Resume it (--resume, or resume=True), "
                    "or delete that folder to start again."
                )
            _require_same(manifest, current)
            for draft in folder.glob(".[0-9]*-*"):
                draft.unlink()
        elif not manifest.exists() and any(folder.glob("[!.]*")):
            raise InputError(f"'{folder}' is not empty and holds no saved run. Choose another.")
        else:
            with written_whole(manifest) as path:
                path.write_text(json.dumps({"version": _release(), "studies": current}))

    def _path(self, study: int, steps: range) -> Path:
        return self.folder / f"study-{study}-from-{steps[0]}.npz"

    def load(self, study: int, steps: range) -> Stretch | None:
        path = self._path(study, steps)
        if not path.exists():
            return None
        try:
            with np.load(path, allow_pickle=False) as saved:
                arrays = _prefixed(saved, "array.")
                figures = _prefixed(saved, "figure.")
                tables = [
                    [tuple(row) for row in json.loads(saved[name].item())] for name in _TABLES
                ]
                extra_rows = saved["extra_rows"].item()
        except Exception as error:
            raise InputError(f"'{path}' is damaged ({error}). Delete it and resume.") from error
        if extra_rows != _extra_rows(self.problems[study], steps):
            raise _changed(["extra_functionality"], self.folder)
        return Stretch(arrays, figures, *tables)

    def save(self, study: int, steps: range, stretch: Stretch) -> None:
        named: dict[str, Any] = {f"array.{name}": each for name, each in stretch.arrays.items()}
        named |= {f"figure.{name}": each for name, each in stretch.figures.items()}
        named |= {name: json.dumps(getattr(stretch, name)) for name in _TABLES}
        named["extra_rows"] = _extra_rows(self.problems[study], steps)
        with written_whole(self._path(study, steps)) as path:
            np.savez(path, **named)


def _prefixed(saved: Any, prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): saved[name] for name in saved if name.startswith(prefix)}


def mark_delivered(folder: Path) -> None:
    """The run's results are written, so a new run may take the folder over."""
    (folder / "delivered").touch()


def discard_if_delivered(folder: Path) -> None:
    if (folder / "delivered").exists():
        shutil.rmtree(folder)


def _require_same(manifest: Path, current: list[dict[str, Any]]) -> None:
    try:
        record = json.loads(manifest.read_text())
        saved = record["studies"]
        release = record["version"]
    except (ValueError, KeyError) as error:
        raise InputError(f"'{manifest}' is damaged. Delete its folder to start again.") from error
    if release != _release():
        raise InputError(
            f"Cannot resume: '{manifest.parent}' was saved by another release of dne-pypsa "
            f"({release}, and this is {_release()}), which may decide periods differently. "
            "Finish it with that release, or delete it to start again."
        )
    changed = ["the number of studies"] if len(saved) != len(current) else []
    for before, now in zip(saved, current, strict=False):
        changed += [name for name in before if before[name] != now.get(name)]
    if changed:
        raise _changed(changed, manifest.parent)


def _changed(what: list[str], folder: Path) -> InputError:
    return InputError(
        f"Cannot resume, because this changed: {', '.join(dict.fromkeys(what))}. "
        f"Restore it, or delete '{folder}' to start again."
    )
