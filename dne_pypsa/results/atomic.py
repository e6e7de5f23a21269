"""Files that appear whole or not at all, and folders that one run has at a time."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from dne_pypsa.errors import InputError

LOCK = ".lock"


@contextmanager
def written_whole(target: Path) -> Iterator[Path]:
    """Gives a path to write to, which takes the target's place once the block succeeds."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{os.getpid()}-{target.name}")
    try:
        yield draft
        flush(draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Otherwise a power cut could leave a file that has its name but not its content."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """The system frees the lock when a run ends, however it ends."""
    made = [each for each in (folder / LOCK, folder, *folder.parents) if not each.exists()]
    lock = FileLock(folder / LOCK, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"'{folder}' is in use by another run. Wait until that has ended, or choose another "
            "folder."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write to '{folder}': {error.strerror}.") from error
    try:
        yield
    except BaseException:
        # A refused run leaves nothing behind.
        with suppress(OSError):
            for path in made:
                path.rmdir() if path.is_dir() else path.unlink()
        raise
    finally:
        lock.release()
