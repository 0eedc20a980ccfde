"""Checks, when a file is opened, that its tables have the documented shape and agree with each other."""

from math import prod
from pathlib import Path

import h5py
import numpy as np

from o18jax.data.clusters import MAX_PEAKS
from o18jax.data.errors import InputError
from o18jax.formats.hdf5.columns import StoredColumn, pieces_of
from o18jax.formats.hdf5.errors import damage_reported
from o18jax.formats.hdf5.layout import CLUSTER_TABLES, ION_KEY, RESULT_TABLES, ColumnType, TableLayout
from o18jax.formats.hdf5.tables import TableFile
from o18jax.formats.limits import FREE_BYTES, MAX_EXPANSION

_OUTSIDE = "points outside the file. Copy its data into the file."
_REALIGN = "Sort or filter these tables alike, or fit the file again."


def checked_datasets(file: h5py.File, path: Path) -> list[str]:
    """The names of all datasets. Refuses links out of the file, compression bombs and unknown filters."""
    names, datasets, room = list[str](), [], _room(path)
    with damage_reported(path):
        file.visit_links(names.append)  # h5py mishandles an error in the callback, so the checks follow
    for name in names:
        with damage_reported(path, name):
            link = file.get(name, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                raise InputError(f"{path}: {name} {_OUTSIDE}")
            # A soft link's target is visited under its own name.
            if not isinstance(link, h5py.SoftLink) and isinstance(item := file[name], h5py.Dataset):
                _check_storage(item, room, path)
                datasets.append(name)
    return datasets


def check_clusters(tables: TableFile) -> None:
    """Refuses a file whose tables under `clusters/` are missing, misshapen or wrongly indexed."""
    for name in ("clusters/ions", "clusters/spectra", "clusters/spectra_index"):
        require_table(tables, name)
    for name, layout in CLUSTER_TABLES.items():
        _check_table(tables, name, layout)
    if not {"sequence", "mass"} & tables.columns("clusters/ions").keys():
        raise InputError(f"{tables.path}: clusters/ions has neither a sequence nor a mass. Add one of them.")
    _check_peaks(tables)
    _check_index(tables, "clusters/spectra")
    if tables.columns("clusters/elution"):
        require_table(tables, "clusters/elution_index")
        _check_index(tables, "clusters/elution")


def check_results(tables: TableFile) -> None:
    """Refuses a file whose tables of results are missing, misshapen or out of line with its clusters."""
    require_table(tables, "ions")
    for name, layout in RESULT_TABLES.items():
        _check_table(tables, name, layout)
    for name in ("ions", "likelihood", "medium_likelihood", "details"):
        if tables.columns(name):
            _check_length(tables, name, "clusters/ions")
            _check_order(tables, name, "clusters/ions" if name == "ions" else "ions")
    if tables.columns("spectrum_fits"):
        _check_length(tables, "spectrum_fits", "clusters/spectra")


def require_table(tables: TableFile, name: str) -> None:
    if not tables.columns(name):
        advice = "Put it back, or " + ("make" if name in CLUSTER_TABLES else "fit") + " the file again."
        raise InputError(f"{tables.path}: the table {name} is missing. {advice}")


def _room(path: Path) -> int:
    """The most bytes that one dataset of this file may unpack to."""
    return FREE_BYTES + MAX_EXPANSION * path.stat().st_size


def _check_storage(dataset: h5py.Dataset, room: int, path: Path) -> None:
    name, properties = dataset.name.lstrip("/"), dataset.id.get_create_plist()
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{path}: {name} {_OUTSIDE}")
    if max(prod(dataset.shape or ()), prod(dataset.chunks or ())) * dataset.dtype.itemsize > room:
        raise InputError(f"{path}: {name} declares far more data than the file holds. Make the file again.")
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path}: {name} is compressed by the HDF5 plugin {code}, which is not installed. "
                "Store it with gzip compression, or with none."
            )


def _check_table(tables: TableFile, name: str, layout: TableLayout) -> None:
    if not (columns := tables.columns(name)):
        return
    if missing := [column for column in layout.required if column not in columns]:
        raise InputError(f"{tables.path}: {name}/{missing[0]} is missing. Add it, or make the file again.")
    first, types = next(iter(columns.values())), layout.types
    for column_name, column in columns.items():
        if expected := _unmet_expectation(column, types.get(column_name), layout.flat):
            found = "text" if column.is_text else column.dtype.name
            raise InputError(
                f"{tables.path}: {column.place} holds {found} of the shape {column.shape}. "
                f"Store it as {expected}."
            )
        if len(column) != len(first):
            raise InputError(
                f"{tables.path}: {column.place} has {len(column):,} rows, but {first.place} has "
                f"{len(first):,}. Give all columns of a table the same rows."
            )


def _unmet_expectation(column: StoredColumn, kind: ColumnType | None, flat: bool) -> str | None:
    """What a column should hold instead, or None if it is right. Numbers may serve as text."""
    is_numeric, dimensions = column.dtype.kind in "biuf", len(column.shape)
    if kind is None or kind.dtype is object:
        may_be_wide = is_numeric and kind is None and not flat
        is_met = (is_numeric or column.is_text) and (dimensions == 1 or (dimensions > 1 and may_be_wide))
        return None if is_met else "one number or text for each row"
    if is_numeric and dimensions == kind.dimensions and kind.width in (None, column.shape[-1]):
        return None
    return "one number for each row" if kind.dimensions == 1 else f"numbers [row, {kind.width or 'peak'}]"


def _check_peaks(tables: TableFile) -> None:
    spectra = tables.columns("clusters/spectra")
    if not 0 < (peaks := spectra["height"].shape[1]) <= MAX_PEAKS:
        raise InputError(
            f"{tables.path}: clusters/spectra/height has {peaks:,} peaks in a row. "
            f"Store it as [row, peak], with 1 to {MAX_PEAKS} peaks."
        )
    for column in spectra.values():
        if len(column.shape) == 2 and column.shape[1] > peaks:
            raise InputError(
                f"{tables.path}: {column.place} has {column.shape[1]} peaks, but the heights have only "
                f"{peaks}. Keep the same peaks in both."
            )


def _check_index(tables: TableFile, name: str) -> None:
    """Checks that each cluster's `start` and `count` lie within the table."""
    index_name, available, used = f"{name}_index", tables.rows(name), 0
    _check_length(tables, index_name, "clusters/ions", "Sort or filter the ions and both indexes alike.")
    for piece in pieces_of(0, tables.rows(index_name), 16):
        start, count = tables.table(index_name, piece, ("start", "count")).values()
        outside = (count < 0) | ((count > 0) & ((start < 0) | (start > available - count)))
        if outside.any():
            row = int(outside.argmax())
            raise InputError(
                f"{tables.path}: row {piece.start + row} of {index_name} has start {start[row]} and count "
                f"{count[row]}, but {name} has {available:,} rows. Correct the index; it counts from 0."
            )
        used += int(count.sum())
    row_bytes = sum(8 * prod(column.shape[1:]) for column in tables.columns(name).values())
    if used > available and used * row_bytes > _room(tables.path):
        raise InputError(
            f"{tables.path}: {index_name} repeats its rows to far more data than the file holds. "
            "Store the repeated rows in full."
        )


def _check_length(tables: TableFile, name: str, other: str, advice: str = _REALIGN) -> None:
    if tables.rows(name) != tables.rows(other):
        raise InputError(
            f"{tables.path}: {name} has {tables.rows(name):,} rows, but {other} has {tables.rows(other):,}. "
            + advice
        )


def _check_order(tables: TableFile, name: str, other: str) -> None:
    """Checks that two tables of equal length hold the same ions in the same order."""
    own, theirs = tables.columns(name), tables.columns(other)
    for key in (key for key in (ION_KEY, "mass") if key in own and key in theirs):
        for piece in pieces_of(0, len(own[key]), max(own[key].dtype.itemsize, 64)):
            if np.array_equal(own[key].read_undecoded(piece), theirs[key].read_undecoded(piece)):
                continue
            left, right = (tables.table(table, piece, (key,))[key] for table in (name, other))
            # A mass may have been rounded to single precision in one of them.
            same = left == right if key == ION_KEY else np.isclose(left, right, rtol=1e-6)
            if not same.all():
                row = int(same.argmin())
                raise InputError(
                    f"{tables.path}: row {piece.start + row} has the {key} {left.item(row)!r} in {name}, but "
                    f"{right.item(row)!r} in {other}. {_REALIGN}"
                )
