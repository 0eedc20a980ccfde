"""Which files a job writes into a folder of results, and its claim on that folder before the work starts."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.data.notes import Note
from o18jax.formats.hdf5 import open_store, stored_kind
from o18jax.formats.output.folder import OutputFolder, claim_folder

RESULTS, PICTURE = "results", "a picture"  # the purposes of these files, in the folder's record
RUN_TABLES = ("ions", "peptides", "proteins")
COHORT_TABLES = ("runs", "comparisons")
TABLE_KINDS = ("tsv", "parquet")
_LAST_FORMAT_WITHOUT_RECORD = 2


def output_files(outputs: Collection[str], tables: Iterable[str] = RUN_TABLES) -> list[str]:
    """The names of the files beside results.h5 that hold these outputs, as `--write` names them."""
    names = [f"{table}.{kind}" for table in tables for kind in TABLE_KINDS if kind in outputs]
    return names + ["results.mzTab"] * ("mztab" in outputs) + ["report.html"] * ("report" in outputs)


EVALUATION_FILES = ("evaluation.tsv", "roc.tsv")
RESULT_FILES = (
    "results.h5",
    *output_files((*TABLE_KINDS, "mztab", "report"), (*RUN_TABLES, *COHORT_TABLES)),
    "msstats.csv",
    *EVALUATION_FILES,
)


def claim_results(
    path: Path, names: Collection[str], inputs: Iterable[Path], force: bool
) -> AbstractContextManager[OutputFolder]:
    """Claims a folder for a job that replaces its results.h5 and writes these further files."""
    return _claim(path, RESULT_FILES, ["results.h5", *names], inputs, force)


@contextmanager
def claim_for_runs(
    path: Path, outputs: Collection[str], inputs: Iterable[Path], force: bool
) -> Iterator[OutputFolder]:
    """Claims a folder for the results of single runs, which must not take the place of a cohort's."""
    with claim_results(path, output_files(outputs), inputs, force) as folder:
        check_no_cohort_is_lost(folder)
        yield folder


def claim_additions(
    path: Path, names: Collection[str], inputs: Iterable[Path], force: bool
) -> AbstractContextManager[OutputFolder]:
    """Claims just these files of a folder, for a job that derives them from the results that are there."""
    return _claim(path, names, names, inputs, force)


@contextmanager
def _claim(
    path: Path, claimed: Collection[str], written: Collection[str], inputs: Iterable[Path], force: bool
) -> Iterator[OutputFolder]:
    with claim_folder(path, claimed, inputs=inputs, force=force) as folder:
        recognise_earlier_release(folder)
        folder.check(written, RESULTS)
        yield folder


def is_cohort(results: Path) -> bool:
    """Whether this is a readable results.h5 of a cohort."""
    with suppress(InputError), open_store(results, "results") as store:
        return store.rows("runs") > 0
    return False


def check_no_cohort_is_lost(folder: OutputFolder) -> None:
    """Refuses to put other results in the place of a cohort's, which hold more."""
    if not folder.force and is_cohort(folder.path / "results.h5"):
        raise InputError(
            f"{folder.path}: it holds the results of a cohort, whose samples, conditions, comparisons and "
            "msstats.csv would be lost. Choose another folder, or add --force to replace them."
        )


def is_from_earlier_release(folder: OutputFolder) -> bool:
    """Whether the folder's results.h5 is from a release that kept no record of the files beside it."""
    results = folder.path / "results.h5"
    if results.is_file() and stored_kind(results) == "results":
        with suppress(InputError), open_store(results, "results") as store:
            return store.format_version <= _LAST_FORMAT_WITHOUT_RECORD
    return False


def recognise_earlier_release(folder: OutputFolder) -> None:
    """Puts the outputs beside a results.h5 of an earlier release on record, so that they may be replaced."""
    if is_from_earlier_release(folder):
        folder.presume_written([name for name in RESULT_FILES if name != "results.h5"], RESULTS)
        folder.presume_written(["ion.png"], PICTURE)


def describe_leftovers(folder: OutputFolder) -> list[Note]:
    """Notes on the earlier files that a job has kept: as copies, or in place if it did not replace them."""
    presumed = [name for name in RESULT_FILES if (written := folder.record.get(name)) and written.presumed]
    left = ", ".join(name for name in presumed if (folder.path / name).exists())
    warning = Note.warning(f"these files in {folder.path} are not of this job, and were left: {left}.")
    return folder.describe_kept_copies() + [warning] * bool(left)
