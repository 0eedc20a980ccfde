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

CHANNELS = ("light", "heavy")
# PRIDE's terms for reagents include none for 18O.
_REAGENTS = {"light": "[PRIDE, PRIDE:0000434, Unlabeled sample, ]", "heavy": "[, , 18O heavy, ]"}


class Experiment(NamedTuple):
    runs: Table  # `run`, `sample`, and the conditions `light` and `heavy`
    files: dict[str, str]  # each run's file
    label: Label

    @classmethod
    def of(cls, store: Store) -> Self:
        """The experiment behind a file of results. Outside a cohort, each run is a sample."""
        if "runs" in store.file:
            runs = store.table("runs")
            runs = take_rows(runs, runs["status"] == "ok")
        else:
            names = text_column(dict.fromkeys(store.table("peptides", columns=("sample",))["sample"]) or [""])
            runs = {"run": names, "sample": names} | {channel: names + f" {channel}" for channel in CHANNELS}
        files = {run_name(name): name for name in reversed(store.provenance.get("inputs", []))}
        return cls(runs, files, store.settings().labelling)

    @property
    def samples(self) -> dict[str, int]:
        """The samples, each with the row in `runs` of its first run."""
        first: dict[str, int] = {}
        for row, sample in enumerate(self.runs["sample"]):
            first.setdefault(sample, row)
        return first

    @property
    def conditions(self) -> dict[str, Column]:
        """The conditions, each with its assays, counted from 0. Sample k has the assays 2k and 2k + 1."""
        held = text_column(
            self.runs[channel][row].strip() for row in self.samples.values() for channel in CHANNELS
        )
        return {condition: np.flatnonzero(held == condition) for condition in dict.fromkeys(held)}

    def metadata(self, peptides: Sequence[Peptide]) -> Iterator[tuple[str, str]]:
        yield from {
            "mzTab-version": "1.0.0",
            "mzTab-mode": "Summary",
            "mzTab-type": "Quantification",
            "description": f"18O quantification with the label {self.label.name}. Ratios are heavy/light.",
            "software[1]": f"[, , o18jax, {version('o18jax')}]",
            "protein_search_engine_score[1]": "[MS, MS:1001153, search engine specific score, ]",
            "peptide_search_engine_score[1]": "[MS, MS:1001153, search engine specific score, ]",
        }.items()
        yield from searched_modifications(peptides, self.label)
        yield "quantification_method", "[PRIDE, PRIDE:0000318, 18O, ]"
        for section in ("protein", "peptide"):
            yield f"{section}-quantification_unit", "[PRIDE, PRIDE:0000330, Arbitrary quantification unit, ]"
        for number, run in enumerate(self.runs["run"], 1):
            yield f"ms_run[{number}]-location", f"file:{quote(self.files.get(run, run))}" if run else "null"
        heavy_forms = label_modifications(self.label)
        for place, (sample, row) in enumerate(self.samples.items()):
            for assay, channel in enumerate(CHANNELS, 2 * place + 1):
                yield f"sample[{assay}]-description", f"{sample} {channel}".strip()
                yield f"assay[{assay}]-quantification_reagent", _REAGENTS[channel]
                for number, own in enumerate(heavy_forms if channel == "heavy" else (), 1):
                    # Its site stands under variable_mod alone, since pyteomics cannot read one here.
                    yield f"assay[{assay}]-quantification_mod[{number}]", own.parameter
                yield f"assay[{assay}]-sample_ref", f"sample[{assay}]"
                yield f"assay[{assay}]-ms_run_ref", f"ms_run[{row + 1}]"
        for number, (condition, assays) in enumerate(self.conditions.items(), 1):
            yield f"study_variable[{number}]-assay_refs", ",".join(f"assay[{assay + 1}]" for assay in assays)
            yield f"study_variable[{number}]-description", condition
