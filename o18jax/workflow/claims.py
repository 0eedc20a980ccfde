"""Which files a job writes into a folder of results, and its claim on that folder before the work starts."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.data.notes import Note
from o18jax.data.settings import FitSettings
from o18jax.data.summary_rules import SummaryRules
from o18jax.formats.hdf5 import open_store, stored_kind
from o18jax.formats.output.folder import OutputFolder, claim_folder

RESULTS, PICTURE = "results", "a picture"  # the purposes of these files, in the folder's record
MATRIX = "matrix"  # the one table that is not stored, but made from the proteins when it is written
_FIRST_TABLES = (
    "ions",
    "peptides",
    "proteins",
    "runs",
    "comparisons",
)  # all that the releases without a record had
TABLES = (*_FIRST_TABLES, "sites", "site_comparisons", MATRIX)
TABLE_KINDS = ("tsv", "parquet")
SDRF = "design.sdrf.tsv"
_LAST_FORMAT_WITHOUT_RECORD = 2


def tables_for(settings: FitSettings, *, cohort: bool = False, compared: bool = False) -> list[str]:
    """The tables that a job will write."""
    has_sites = bool(settings.labelling.residues)
    optional = {
        "runs": cohort,
        "comparisons": compared,
        "sites": has_sites,
        "site_comparisons": has_sites and compared,
        MATRIX: cohort and not settings.labelling.readout.is_share,
    }
    return [name for name in TABLES if optional.get(name, True)]


def output_files(outputs: Collection[str], tables: Collection[str]) -> list[str]:
    """The names of the files beside results.h5 that hold these outputs, as `--write` names them."""
    names = [f"{table}.{kind}" for table in tables for kind in TABLE_KINDS if kind in outputs]
    if "sdrf" in outputs:
        if "runs" not in tables:
            raise InputError(
                "sdrf is the design of a cohort. Leave it out of --write, or use `o18jax cohort`."
            )
        names.append(SDRF)
    return names + ["results.mzTab"] * ("mztab" in outputs) + ["report.html"] * ("report" in outputs)


EVALUATION_FILES = ("evaluation.tsv", "roc.tsv")
_ALL_OUTPUTS, _FURTHER_FILES = (*TABLE_KINDS, "mztab", "report"), ("msstats.csv", *EVALUATION_FILES)
SUMMARY_FILE = "summary.json"
SETTINGS_FILES = ("settings.toml", "settings.used.toml")  # the second serves where the first is taken
CLOSING_FILES = (SUMMARY_FILE, *SETTINGS_FILES)
RESULT_FILES = ("results.h5", *output_files(_ALL_OUTPUTS, TABLES), SDRF, *_FURTHER_FILES, *CLOSING_FILES)


def claim_results(
    path: Path, names: Collection[str], inputs: Iterable[Path], force: bool
) -> AbstractContextManager[OutputFolder]:
    """Claims a folder for a job that replaces its results.h5 and writes these further files."""
    return _claim(path, RESULT_FILES, ["results.h5", *names], inputs, force)


@contextmanager
def claim_for_runs(
    path: Path, outputs: Collection[str], settings: FitSettings, inputs: Iterable[Path], force: bool
) -> Iterator[OutputFolder]:
    """Claims a folder for the results of single runs, which must not take the place of a cohort's."""
    with claim_results(path, output_files(outputs, tables_for(settings)), inputs, force) as folder:
        check_no_cohort_is_lost(folder)
        yield folder


def claim_additions(
    source: Path, names: Collection[str], inputs: Iterable[Path], force: bool
) -> AbstractContextManager[OutputFolder]:
    """Claims just these files beside the results `source`, for a job that derives them from those results."""
    own = source.parent / "results.h5"
    if not force and own.is_file() and stored_kind(own) == "results" and not own.samefile(source):
        raise InputError(
            f"{source}: its folder holds other results in results.h5, and the two would be mixed. "
            "Move the file into a folder of its own, or add --force."
        )
    return _claim(source.parent, names, names, inputs, force)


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
        folder.presume_written([*output_files(_ALL_OUTPUTS, _FIRST_TABLES), *_FURTHER_FILES], RESULTS)
        folder.presume_written(["ion.png"], PICTURE)


def describe_lost_exclusions(earlier: Path, rules: SummaryRules) -> list[Note]:
    """A warning if earlier results were made with a list of exclusions, and the new ones have none."""
    with suppress(InputError), open_store(earlier, "results") as store:
        if not rules.exclusions and store.rows("exclusions"):
            problem = f"{earlier} was made with a list of exclusions, which this job does not apply."
            return [Note.warning(f"{problem} Add --exclude FILE to keep those ions out.")]
    return []


def describe_leftovers(folder: OutputFolder) -> list[Note]:
    """Notes on the earlier files that a job has kept: as copies, or in place if it did not replace them."""
    presumed = [name for name in RESULT_FILES if (written := folder.record.get(name)) and written.presumed]
    left = ", ".join(name for name in presumed if (folder.path / name).exists())
    warning = Note.warning(f"these files in {folder.path} are not of this job, and were left: {left}.")
    return folder.describe_kept_copies() + [warning] * bool(left)
