"""The metadata section. Each channel of a sample is an assay, and each condition a study variable."""

from collections.abc import Iterable, Iterator
from importlib.metadata import version
from typing import NamedTuple, Self
from urllib.parse import quote

import numpy as np

from o18jax.chemistry.unimod import Group, unimod_accession
from o18jax.data.tables import Column, Table, take_rows, text_column
from o18jax.formats.files import run_name
from o18jax.formats.hdf5 import Store

CHANNELS = ("light", "heavy")


class Experiment(NamedTuple):
    runs: Table  # `run`, `sample`, and the conditions `light` and `heavy`
    files: dict[str, str]  # each run's file
    label: str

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
        return cls(runs, files, store.label)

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

    def metadata(self, modifications: Iterable[Group]) -> Iterator[tuple[str, str]]:
        yield from {
            "mzTab-version": "1.0.0",
            "mzTab-mode": "Summary",
            "mzTab-type": "Quantification",
            "description": f"18O quantification with the label {self.label}. Ratios are heavy over light.",
            "software[1]": f"[, , o18jax, {version('o18jax')}]",
            "protein_search_engine_score[1]": "[MS, MS:1001153, search engine specific score, ]",
            "peptide_search_engine_score[1]": "[MS, MS:1001153, search engine specific score, ]",
            # A search result does not say which were fixed, so all that occur are listed as variable.
            "fixed_mod[1]": "[MS, MS:1002453, No fixed modifications searched, ]",
        }.items()
        listed = list(dict.fromkeys(map(_parameter, sorted(modifications))))
        listed = listed or ["[MS, MS:1002454, No variable modifications searched, ]"]
        for number, text in enumerate(listed, 1):
            yield f"variable_mod[{number}]", text
        yield "quantification_method", "[, , 18O labelling, ]"
        for section in ("protein", "peptide"):
            yield f"{section}-quantification_unit", "[PRIDE, PRIDE:0000330, Arbitrary quantification unit, ]"
        for number, run in enumerate(self.runs["run"], 1):
            yield f"ms_run[{number}]-location", f"file:{quote(self.files.get(run, run))}" if run else "null"
        for place, (sample, row) in enumerate(self.samples.items()):
            for assay, channel in enumerate(CHANNELS, 2 * place + 1):
                yield f"sample[{assay}]-description", f"{sample} {channel}".strip()
                yield f"assay[{assay}]-quantification_reagent", f"[, , 18O {channel}, ]"
                yield f"assay[{assay}]-sample_ref", f"sample[{assay}]"
                yield f"assay[{assay}]-ms_run_ref", f"ms_run[{row + 1}]"
        for number, (condition, assays) in enumerate(self.conditions.items(), 1):
            yield f"study_variable[{number}]-assay_refs", ",".join(f"assay[{assay + 1}]" for assay in assays)
            yield f"study_variable[{number}]-description", condition


def accession(group: Group) -> str:
    """A modification's Unimod accession, or else its mass as `CHEMMOD:`."""
    return unimod_accession(group) or f"CHEMMOD:{group.mass:+.4f}"


def _parameter(group: Group) -> str:
    """A modification as an mzTab parameter. Validators need a name, so one outside Unimod has its mass."""
    name = group.name if unimod_accession(group) else f"{group.mass:+.4f}"
    name = f'"{name}"' if "," in name else name
    return f"[{accession(group).partition(':')[0]}, {accession(group)}, {name}, ]"
