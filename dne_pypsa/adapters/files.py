"""Network files, through the toolkits' own readers."""

import tempfile
import warnings
import zipfile
from pathlib import Path
from typing import Any

from dne_pypsa.errors import InputError, quiet, require_extra
from dne_pypsa.history.files.text import marked_encoding

_PICKLED = {".p", ".pkl", ".pickle", ".h5", ".hdf5"}  # PyTables unpickles parts of an HDF5 file
_FORMATS = "PyPSA netCDF (.nc) or CSV folder, pandapower .json or .xlsx, or MATPOWER .m"


def read_network(path: str | Path) -> Any:
    """A PyPSA network from netCDF or a CSV folder; a pandapower net from JSON, Excel or `.m`."""
    path = Path(path)
    suffix = path.suffix.lower()
    if not path.exists():
        raise InputError(f"There is no file or folder '{path}'.")
    if path.is_dir() and not (path / "buses.csv").exists():
        raise InputError(f"'{path}' has no buses.csv, so it is not a PyPSA CSV folder.")
    if suffix in _PICKLED:
        raise InputError(
            f"'{path}' may hold pickled objects, which run code when they are opened. "
            f"Save the network as {_FORMATS}."
        )
    if not path.is_dir() and suffix not in (".nc", ".json", ".xlsx", ".m"):
        raise InputError(f"'{path}' is not of a known kind: {_FORMATS}.")
    is_pypsa = path.is_dir() or suffix == ".nc"
    if not is_pypsa:
        require_extra("pandapower", "pandapower")
    try:
        with quiet("pandapower"):
            network = _read_pypsa(path) if is_pypsa else _read_pandapower(path, suffix)
    except InputError:
        raise
    except Exception as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0][:200]
        raise InputError(f"'{path}' cannot be read as a network: {reason}") from error
    if not len(network.c.buses.static if is_pypsa else getattr(network, "bus", ())):
        raise InputError(f"'{path}' holds no network with buses.")
    return network


def _read_pypsa(path: Path) -> Any:
    import pypsa

    with pypsa.option_context("general.allow_network_requests", False):
        return pypsa.Network(str(path))


def _text(path: Path, errors: str) -> str:
    raw = path.read_bytes()
    return raw.decode(marked_encoding(raw) or "utf-8", errors)


def _read_pandapower(path: Path, suffix: str) -> Any:
    import pandapower

    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        if suffix == ".json":
            return pandapower.from_json_string(_text(path, "strict"), convert=True)
        if suffix == ".xlsx":
            with zipfile.ZipFile(path) as workbook:
                if b'name="bus"' not in workbook.read("xl/workbook.xml"):
                    raise InputError(f"'{path}' has no sheet 'bus', so it is not a pandapower net.")
            return pandapower.from_excel(str(path))
        from pandapower.converter.matpower import from_mpc

        # The reader wants a lower-case suffix, and stumbles over accents in comments.
        text = _text(path, "replace")
        if "mpc.bus" not in text:
            raise InputError(f"'{path}' is not a MATPOWER case: it sets no mpc.bus.")
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder) / "case.m"
            copy.write_bytes(text.encode("ascii", "backslashreplace"))
            return from_mpc(str(copy))
