"""Whole jobs from Python, with the commands' flags as keywords."""

import os
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from o18jax.data import estimates
from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.data.settings import ExtractSettings, FitSettings, check_choice, settings_from
from o18jax.formats.files import PathLike
from o18jax.formats.hdf5 import open_store
from o18jax.workflow.claims import check_no_cohort_is_lost, claim_results, describe_leftovers, output_files
from o18jax.workflow.cohort.job import CohortSettings, cohort_job
from o18jax.workflow.extracting import List, as_lists, as_paths, extract_each, raise_warnings
from o18jax.workflow.fitting import fit_with
from o18jax.workflow.folder import PLOTTED, SUMMARIES, Part, chosen_outputs, results_file, write_results
from o18jax.workflow.jobs import check_named_device
from o18jax.workflow.results import Estimates


def quantify(
    runs: PathLike | Sequence[PathLike],
    ids: List | Sequence[List] | None = None,
    *,
    output: PathLike | None = None,
    write: str | Sequence[str] | None = None,
    mztab: bool = False,
    **flags: Any,
) -> Estimates:
    """From spectra to ratios, as `o18jax quantify`. They are written only if `output` names a folder."""
    force = bool(flags.pop("force", False))
    extraction, fitting = settings_from(flags, ExtractSettings, FitSettings)
    paths, lists, outputs = as_paths(runs), as_lists(ids), chosen_outputs(write, mztab)
    check_named_device(fitting.device)
    with ExitStack() as stack:
        if output is not None:
            inputs = paths + [Path(given) for given in lists if not isinstance(given, Identifications)]
            folder = stack.enter_context(claim_results(Path(output), output_files(outputs), inputs, force))
            check_no_cohort_is_lost(folder)
        clusters = extract_each(paths, lists, extraction.for_fitting(fitting))
        found = Estimates(
            **vars(estimates.IonEstimates.concatenate([fit_with(own, fitting) for own in clusters]))
        )
        raise_warnings(found.clusters.provenance["notes"])
        if output is not None:
            write_results([Part.fitted(found)], folder, outputs)
            raise_warnings(describe_leftovers(folder))
    return found


@dataclass(frozen=True)
class CohortResults:
    """The folder of a cohort. Its tables are read on demand, since all of it may not fit in memory."""

    folder: Path
    notes: list[str]  # what the command would print
    failures: list[str]

    def __fspath__(self) -> str:
        return str(self.folder)

    def to_pandas(self, table: str = "ions") -> Any:
        """`ions`, `peptides`, `proteins`, `runs` or `comparisons`."""
        import pandas as pd

        with open_store(results_file(self.folder), "results") as store:
            check_choice(
                "table", table, [name for name in ("ions", *SUMMARIES, *PLOTTED) if name in store.file]
            )
            return pd.DataFrame(store.table(table))


def cohort(sheet: Any, output: PathLike, **flags: Any) -> CohortResults:
    """Many runs to protein-level answers, as `o18jax cohort`. A run that fails gives a warning.

    `sheet` is a file, or a DataFrame whose paths are relative to the working directory.
    """
    for name in ("compare", "only"):
        given = flags.pop(name, None) or ()
        flags[name] = tuple(map(str, [given] if isinstance(given, str | os.PathLike) else given))
    flags["ids"] = as_paths(flags.get("ids") or ())
    settings, extraction, fitting = settings_from(flags, CohortSettings, ExtractSettings, FitSettings)
    if isinstance(sheet, str | os.PathLike):
        outcome = cohort_job(Path(sheet), Path(output), settings, extraction, fitting)
    elif hasattr(sheet, "to_csv"):
        with tempfile.TemporaryDirectory() as folder:
            sheet.to_csv(path := Path(folder, "sheet.tsv"), sep="\t", index=any(sheet.index.names))
            try:
                outcome = cohort_job(path, Path(output), settings, extraction, fitting, Path.cwd())
            except InputError as error:
                raise InputError(str(error).replace(str(path), "the DataFrame")) from None
    else:
        raise InputError(f"sheet must be a path or a pandas DataFrame, not {type(sheet).__name__}.")
    raise_warnings(outcome.lines)
    for failure in outcome.failures:
        warnings.warn(failure, stacklevel=2)
    return CohortResults(Path(output), *outcome)
