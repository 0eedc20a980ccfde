"""Recognises and opens HDF5 files, plain or gzipped."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import prod
from pathlib import Path

import h5py

from o18jax.data.errors import InputError
from o18jax.formats.files import head_of, open_input
from o18jax.formats.hdf5.attributes import read_attribute
from o18jax.formats.hdf5.checked_store import CheckedStore
from o18jax.formats.hdf5.columns import pieces_of
from o18jax.formats.hdf5.errors import damage_reported
from o18jax.formats.hdf5.layout import FORMAT_VERSION, KINDS, RESULT_TABLES
from o18jax.formats.hdf5.store import Store
from o18jax.formats.hdf5.structure import check_clusters, check_results, checked_datasets

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SIGNATURE_OFFSETS = (0, *(2**power for power in range(9, 23)))  # after a user block of up to 4 MB
_VERIFIED_IONS = 20_000  # in memory at once


class _InputFile(h5py.File):  # type: ignore[misc]
    """A file that is open for reading, in which `name in file` reports damage as other reads do."""

    def __init__(self, unpacked: Path, path: Path) -> None:
        with damage_reported(path):
            try:
                super().__init__(unpacked, locking=False, rdcc_nbytes=0)
            except OSError:  # a file that the caller has open with h5py opens again only as it did then
                super().__init__(unpacked, rdcc_nbytes=0)
        self._path = path

    def __contains__(self, name: str) -> bool:
        with damage_reported(self._path):
            return bool(super().__contains__(name))


def is_hdf5(path: Path) -> bool:
    if head_of(path, len(_SIGNATURE)) == _SIGNATURE:
        return True
    head = head_of(path, _SIGNATURE_OFFSETS[-1] + len(_SIGNATURE))
    return any(head.startswith(_SIGNATURE, offset) for offset in _SIGNATURE_OFFSETS)


def stored_kind(path: Path) -> str | None:
    """The kind of an o18jax file of any version, `results` or `clusters`, or None for any other file."""
    try:
        if path.is_file() and is_hdf5(path):
            with open_file(path) as file:
                return _kind_of(file, path)
    except (InputError, OSError):
        pass
    return None


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    """Opens any HDF5 file for reading. A gzipped one is unpacked to a temporary file, since HDF5 seeks."""
    with ExitStack() as stack:
        with open_input(path) as stream:
            unpacked = path
            if not stream.seekable():
                try:
                    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="o18jax-"))
                    with (unpacked := Path(folder) / "unpacked.h5").open("wb") as copy:
                        shutil.copyfileobj(stream, copy)
                except OSError as error:
                    raise InputError(
                        f"{path}: it cannot be unpacked to a temporary file ({error.strerror}). "
                        "Unpack it first, or set TMPDIR to a folder with room."
                    ) from None
        yield stack.enter_context(_InputFile(unpacked, path))


@contextmanager
def open_store(path: Path, kind: str) -> Iterator[Store]:
    """Opens and checks a file of `clusters` or of `results`.

    A file of results holds its clusters too, so it serves as either kind. If it is opened as clusters,
    its results are not checked against them.
    """
    if not is_hdf5(path):
        raise InputError(
            f"{path}: this is not an HDF5 file, or its start is damaged. Give a {kind}.h5 that o18jax wrote."
        )
    with open_file(path) as file:
        checked_datasets(file, path)
        if (written := _kind_of(file, path)) not in (kind, "results"):
            advice = "Run `o18jax fit` on it first." if written else f"Give a {kind}.h5 that o18jax wrote."
            raise InputError(f"{path}: this HDF5 file holds no o18jax {kind}. {advice}")
        store = CheckedStore(file, path, _format_version(file, path))
        check_clusters(store)
        if kind == "results":
            check_results(store)
        yield store


def verify_results(path: Path) -> None:
    """Reads all of a results file in bounded memory, and raises `InputError` if any of it is unusable."""
    with open_store(path, "results") as store:
        for name in checked_datasets(store.file, path):
            with damage_reported(path, name):  # reading makes HDF5 test the checksums
                dataset = store.file[name]
                shape = dataset.shape or ()
                row_bytes = dataset.dtype.itemsize * prod(shape[1:])
                for piece in pieces_of(0, shape[0], row_bytes) if shape else [()]:
                    dataset[piece]
        for start in range(0, max(store.rows("ions"), 1), _VERIFIED_IONS):
            store.estimates(slice(start, start + _VERIFIED_IONS))
        for name in (name for name, layout in RESULT_TABLES.items() if layout.flat and name != "ions"):
            for start in range(0, store.rows(name), _VERIFIED_IONS):
                store.table(name, slice(start, start + _VERIFIED_IONS))


def _kind_of(file: h5py.File, path: Path) -> str | None:
    written = read_attribute(file, "format", path)
    return next((kind for kind in KINDS if written == f"o18jax {kind}"), None)


def _format_version(file: h5py.File, path: Path) -> int:
    version = read_attribute(file, "format_version", path)
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise InputError(
            f"{path}: its format version, {version}, is newer than this o18jax reads. Upgrade o18jax."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path}: the attribute format_version is {'missing' if version is None else repr(version)}. "
            f"Set it to the number of the format that the file follows, from 1 to {FORMAT_VERSION}."
        )
    return int(version)
