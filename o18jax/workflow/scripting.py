"""Whole jobs from Python, with the commands' flags as keywords."""

import os
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from o18jax.data import estimates
from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.data.settings import ExtractSettings, FitSettings, check_choice
from o18jax.formats.files import PathLike, check_folder
from o18jax.formats.hdf5 import open_store
from o18jax.workflow.cohort.job import CohortSettings, cohort_job
from o18jax.workflow.extracting import as_paths, extract_each, raise_warnings
from o18jax.workflow.fitting import fit_with
from o18jax.workflow.folder import PLOTTED, SUMMARIES, chosen_outputs, results_file
from o18jax.workflow.jobs import check_named_device
from o18jax.workflow.results import Estimates


def quantify(
    runs: PathLike | Sequence[PathLike],
    ids: PathLike | Identifications | None = None,
    *,
    output: PathLike | None = None,
    write: str | Sequence[str] | None = None,
    mztab: bool = False,
    **flags: Any,
) -> Estimates:
    """From spectra to ratios, as `o18jax quantify`. They are written only if `output` names a folder."""
    extraction, fitting = _settings(flags, ExtractSettings, FitSettings)
    outputs = chosen_outputs(write, mztab)
    if output is not None:
        check_folder(Path(output))
    check_named_device(fitting.device)
    clusters = extract_each(as_paths(runs), ids, extraction.for_fitting(fitting))
    found = Estimates(**vars(estimates.Estimates.concatenate([fit_with(own, fitting) for own in clusters])))
    raise_warnings(found.clusters.provenance["notes"])
    if output is not None:
        found.write(output, write=outputs)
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
    flags["ids"] = Path(flags["ids"]) if flags.get("ids") else None
    settings, extraction, fitting = _settings(flags, CohortSettings, ExtractSettings, FitSettings)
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


def _settings(flags: dict[str, Any], *kinds: Any) -> list[Any]:
    """Each kind of settings takes the keywords that it has."""
    names = [{field.name for field in fields(kind)} for kind in kinds]
    if unknown := sorted(set(flags).difference(*names)):
        raise InputError(
            f"there is no keyword {unknown[0]}: choose from {', '.join(sorted(set().union(*names)))}."
        )
    return [
        kind(**{name: flags[name] for name in own & set(flags)})
        for kind, own in zip(kinds, names, strict=True)
    ]
