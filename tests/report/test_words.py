"""What the page and the terminal say, and the files for a paper."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyopenms
import pytest
from pyteomics import mztab

from o18jax.chemistry.label_table import label_named
from o18jax.data.calibration import KNOTS, Calibration
from o18jax.formats.hdf5 import open_store
from o18jax.formats.sheets import sdrf
from o18jax.report.answers import weak_peaks
from o18jax.report.methods import methods_of
from o18jax.workflow.closing_summary import describe_comparisons
from o18jax.workflow.reporting import overview_of
from tests.report.made_up import PROTEINS, ions, single_run, study, write_results
from tests.support import cli


@pytest.mark.parametrize(
    ("statuses", "said"),
    [
        (
            ["light_only"] * 10 + ["ok"],
            ["10 ions are light only, and 1 ion shows a label", "no ion ratios to use"],
        ),
        (["not_found"] * 11, ["Nothing to judge"]),
    ],
)
def test_failed_experiments_are_called_that(tmp_path, statuses, said):
    text = (write_results(tmp_path, single_run(), ions(status=statuses)) / "report.html").read_text("utf-8")
    assert all(part in text for part in said) and "answer good" not in text


def test_the_summary_names_findings_and_says_when_peptides_widened_every_protein(cohort, tmp_path):
    lines = list(map(str, describe_comparisons(cohort)))
    assert lines[0] == "treated/control: 2 of 30 tested proteins differ at q < 0.05: GENE1, GENE0."
    tables = study()
    tables["peptides"] = pd.concat(tables["peptides"][:1].assign(protein_group=name) for name in PROTEINS)
    tables["proteins"].loc[3:, "status"] = "imprecise"
    warning = str(describe_comparisons(write_results(tmp_path, tables))[0])
    assert (
        warning.startswith("Warning: peptides of the same protein disagree")
        and "90% of the proteins" in warning
    )


def test_weak_peaks_are_mentioned_only_if_they_read_low():
    low = Calibration(response=np.where(KNOTS < 10, 0.63, 1))
    assert "up to 37% low" in weak_peaks([Calibration(), low]) and not weak_peaks([Calibration()])


def test_the_methods_follow_the_settings_and_cite_what_they_use(single, tmp_path):
    tables = study()
    tables["runs"] = tables["runs"].assign(normalisation=1.1, transferred=5, heavy_subject="patient")
    estimates = ions()
    provenance = estimates.clusters.provenance | {"covariates": ["batch"]}
    estimates = replace(estimates, clusters=replace(estimates.clusters, provenance=provenance))
    write_results(tmp_path, tables, estimates, model="bilinear", purity=0.97)
    with (
        open_store(tmp_path / "results.h5", "results") as one,
        open_store(single / "results.h5", "results") as other,
    ):
        (text, sources), plain = methods_of(overview_of(one)), methods_of(overview_of(other))
    parts = (
        "purity of 97%",
        "bilinear",
        "transferred",
        "centred",
        "6 samples, allowing for batch and subject",
    )
    assert all(part in text and part not in plain.paragraph for part in parts)
    number = [source.split()[0] for source in sources].index("Smyth") + 1
    assert f"moderated variances [{number}]" in text and "Smyth" not in "".join(plain.sources)


def test_the_sdrf_reads_back_as_the_design(single, tmp_path):
    tables = study()
    people = [f"patient{number // 2}" for number in range(7)]
    runs = tables["runs"] = tables["runs"].assign(light_subject=people, heavy_subject=people)
    cli("report", write_results(tmp_path, tables), "--write", "sdrf")
    reading = sdrf.read(tmp_path / "design.sdrf.tsv", label_named("c-terminus"), ())
    assert not reading.faults and not reading.notes
    assert [
        (row.run, *row.channels.conditions, *row.channels.subjects, row.enzyme) for row in reading.rows
    ] == list(zip(runs.run, runs.light, runs.heavy, people, people, runs.enzyme, strict=True))
    assert [row.channels.covariates[0].heavy for row in reading.rows] == list(runs.batch)
    assert reading.rows[0].channels.sources == reading.rows[1].channels.sources[::-1]  # a swap of one pair
    assert "design of a cohort" in cli("report", single, "--write", "sdrf", code=2).stderr


def test_the_sdrf_keeps_the_specimens_of_a_control_apart(tmp_path):
    tables = study()
    runs = tables["runs"].drop(columns=["light_source", "heavy_source"], errors="ignore")
    tables["runs"] = runs.assign(light="control", heavy=list("AAABBBB"))
    cli("report", write_results(tmp_path, tables), "--write", "sdrf")
    rows = sdrf.read(tmp_path / "design.sdrf.tsv", label_named("c-terminus"), ()).rows
    assert len({row.channels.light_source for row in rows}) == runs["sample"].nunique()


def test_the_mztab_names_the_label_and_the_modifications(tmp_path):
    tables = single_run()
    fixed = tables["peptides"].sequence.replace("AGREESK", "C[Carbamidomethyl]" * 5 + "MK")
    tables["peptides"] = tables["peptides"].assign(sequence=fixed)
    cli("report", write_results(tmp_path, tables), "--write", "mztab")
    path = tmp_path / "results.mzTab"
    pyopenms.MzTabFile().load(str(path), *([] if hasattr(pyopenms, "ThermoRawFile") else [pyopenms.MzTab()]))
    metadata = mztab.MzTab(str(path)).metadata
    named = {
        key: (str(metadata[key]), metadata[f"{key}-site"]) for key in metadata if f"{key}-site" in metadata
    }
    assert named == {
        "fixed_mod[1]": ("Carbamidomethyl", "C"),
        "variable_mod[1]": ("Oxidation", "M"),
        "variable_mod[2]": ("Label:18O(2)", "C-term"),
    }
    assert mztab.MzTab(str(path)).assays[2]["quantification_mod[1]"] == "Label:18O(2)"
    assert "quantification_method\t[PRIDE, PRIDE:0000318, 18O, ]" in path.read_text("utf-8")
