"""Network files, through the toolkits' own readers."""

import errno
from pathlib import Path
from typing import Any

import pandas as pd

from dne_pypsa.adapters.pandapower.screening import screen_json, screen_workbook
from dne_pypsa.errors import InputError, listing, require_extra, warn
from dne_pypsa.history.files.text import marked_encoding
from dne_pypsa.quiet import ignoring, quiet

_PICKLED = {".p", ".pkl", ".pickle", ".h5", ".hdf5"}  # PyTables unpickles parts of an HDF5 file
_FORMATS = "PyPSA netCDF (.nc) or CSV folder, pandapower .json or .xlsx, or MATPOWER .m"


def read_network(path: str | Path) -> Any:
    """Read a network from a file.

    Parameters
    ----------
    path
        A PyPSA netCDF file (`.nc`) or CSV folder, a pandapower `.json` or `.xlsx` file, or a
        MATPOWER case (`.m`). The last three need the extra `pandapower`.

    Returns
    -------
    pypsa.Network or pandapower.pandapowerNet
        A MATPOWER case becomes a pandapower net.

    Raises
    ------
    InputError
        If the file is missing or damaged, or of a kind that could run code when it is opened.

    Examples
    --------
    >>> _ = dne.load_case("six-bus").network.export_to_netcdf("grid.nc")
    >>> len(dne.read_network("grid.nc").buses)
    6
    """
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
        network = pypsa.Network(str(path))
    if not network.is_solved and "dne" not in network.meta:
        _restore_status(network)
    return network


def _restore_status(network: Any) -> None:
    """A file drops a status of 1 throughout, and then looks as if it never had one."""
    for component in network.c.generators, network.c.links:
        names = component.static.index[component.static["committable"].astype(bool)]
        if len(names) and component.dynamic["status"].empty:
            component.dynamic["status"] = pd.DataFrame(1.0, network.snapshots, names)
            warn(
                f"The file has no status for the committable {listing(names)}, so each is taken "
                "as on throughout. If that is not so, solve the network before you save it."
            )


def write_netcdf(network: Any, path: Path) -> None:
    """Changes the network's own columns where netCDF needs that."""
    _make_exportable(network)
    try:
        network.export_to_netcdf(path)
    except (RuntimeError, PermissionError) as error:  # all that HDF5 says of a failed write
        raise OSError(
            errno.EIO, "netCDF failed; the disk may be full, or the file too large"
        ) from error


def _make_exportable(network: Any) -> None:
    """netCDF takes one type for a column. A user's own, if set for only some rows, has two."""
    for component in network.components:
        static = component.static
        for name in static.columns[static.dtypes == "object"].difference(component.defaults.index):
            given = static[name].dropna()
            kind = pd.api.types.infer_dtype(given)
            if name == "obj" or (kind in ("string", "boolean") and len(given) == len(static)):
                continue
            if kind == "boolean":
                static[name] = static[name].isin([True])
            elif kind in ("integer", "floating", "mixed-integer-float", "empty"):
                static[name] = static[name].astype(float)
            else:
                static[name] = given.astype(str).reindex(static.index, fill_value="").astype(object)


def _text(path: Path, errors: str) -> str:
    raw = path.read_bytes()
    return raw.decode(marked_encoding(raw) or "utf-8", errors)


def _read_pandapower(path: Path, suffix: str) -> Any:
    import pandapower

    with ignoring(FutureWarning):
        if suffix == ".json":
            text = _text(path, "strict")
            screen_json(text, path)
            return pandapower.from_json_string(text, convert=True)
        if suffix == ".xlsx":
            screen_workbook(path)
            return pandapower.from_excel(str(path))
        from dne_pypsa.adapters.matpower.building import build_net
        from dne_pypsa.adapters.matpower.parsing import parse_case

        return build_net(parse_case(_text(path, "replace"), path), path)
