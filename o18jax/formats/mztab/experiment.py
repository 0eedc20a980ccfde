"""The metadata section. Each channel of a sample is an assay, and each condition a study variable."""

from collections.abc import Iterator, Sequence
from importlib.metadata import version
from typing import NamedTuple, Self
from urllib.parse import quote

import numpy as np

from o18jax.chemistry.label import Label
from o18jax.chemistry.peptide import Peptide
from o18jax.data.tables import Column, Table, take_rows, text_column
from o18jax.formats.files import run_name
from o18jax.formats.hdf5 import Store
from o18jax.formats.mztab.modifications import label_modifications, searched_modifications

# The controlled terms for methods and reagents. Any other is written as free text, as 18O's reagent must be.
_TERMS = {
    "18O": "[PRIDE, PRIDE:0000318, 18O, ]",
    "18O light": "[PRIDE, PRIDE:0000434, Unlabeled sample, ]",
    "SILAC": "[MS, MS:1001835, SILAC quantitation analysis, ]",
    "SILAC light": "[PRIDE, PRIDE:0000326, SILAC light, ]",
    "SILAC heavy": "[PRIDE, PRIDE:0000325, SILAC heavy, ]",
}


class Experiment(NamedTuple):
    runs: Table  # `run`, `sample`, and the condition in each channel
    files: dict[str, str]  # each run's file
    label: Label

    @classmethod
    def of(cls, store: Store) -> Self:
        """The experiment behind a file of results. Outside a cohort, each run is a sample."""
        label = store.settings().labelling
        if "runs" in store.file:
            runs = store.table("runs")
            runs = take_rows(runs, runs["status"] == "ok")
        else:
            names = text_column(dict.fromkeys(store.table("peptides", columns=("sample",))["sample"]) or [""])
            runs = {"run": names, "sample": names} | {own: names + f" {own}" for own in label.channels}
        files = {run_name(name): name for name in reversed(store.provenance.get("inputs", []))}
        return cls(runs, files, label)

    @property
    def samples(self) -> dict[str, int]:
        """The samples, each with the row in `runs` of its first run."""
        first: dict[str, int] = {}
        for row, sample in enumerate(self.runs["sample"]):
            first.setdefault(sample, row)
        return first

    @property
    def conditions(self) -> dict[str, Column]:
        """The conditions, each with its assays, counted from 0 by sample and then by channel."""
        held = text_column(
            self.runs[channel][row].strip()
            for row in self.samples.values()
            for channel in self.label.channels
        )
        return {condition: np.flatnonzero(held == condition) for condition in dict.fromkeys(held)}

    def metadata(self, peptides: Sequence[Peptide]) -> Iterator[tuple[str, str]]:
        label = self.label
        ratios = " and ".join(f"{channel}/light" for channel in label.channels[:0:-1])
        yield from {
            "mzTab-version": "1.0.0",
            "mzTab-mode": "Summary",
            "mzTab-type": "Quantification",
            "description": f"{label.method} quantification with the label {label.name}. Ratios are {ratios}.",
            "software[1]": f"[, , o18jax, {version('o18jax')}]",
            "protein_search_engine_score[1]": "[MS, MS:1001153, search engine specific score, ]",
            "peptide_search_engine_score[1]": "[MS, MS:1001153, search engine specific score, ]",
        }.items()
        yield from searched_modifications(peptides, self.label)
        yield "quantification_method", _term(label.method)
        for section in ("protein", "peptide"):
            yield f"{section}-quantification_unit", "[PRIDE, PRIDE:0000330, Arbitrary quantification unit, ]"
        for number, run in enumerate(self.runs["run"], 1):
            yield f"ms_run[{number}]-location", f"file:{quote(self.files.get(run, run))}" if run else "null"
        reagents = dict(zip(label.channels, label.reagents, strict=True))
        forms = {
            channel: dict.fromkeys(own.parameter for own in label_modifications(label, channel))
            for channel in label.channels
        }
        for place, (sample, row) in enumerate(self.samples.items()):
            for assay, channel in enumerate(label.channels, len(label.channels) * place + 1):
                yield f"sample[{assay}]-description", f"{sample} {channel}".strip()
                yield f"assay[{assay}]-quantification_reagent", _term(reagents[channel])
                for number, parameter in enumerate(forms[channel], 1):
                    # Its site stands under variable_mod alone, since pyteomics cannot read one here.
                    yield f"assay[{assay}]-quantification_mod[{number}]", parameter
                yield f"assay[{assay}]-sample_ref", f"sample[{assay}]"
                yield f"assay[{assay}]-ms_run_ref", f"ms_run[{row + 1}]"
        for number, (condition, assays) in enumerate(self.conditions.items(), 1):
            yield f"study_variable[{number}]-assay_refs", ",".join(f"assay[{assay + 1}]" for assay in assays)
            yield f"study_variable[{number}]-description", condition


def _term(name: str) -> str:
    return _TERMS.get(name, f"[, , {name}, ]")
