"""The medium channel and deamidated sites, from hand-made tables of ions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from o18jax.chemistry.readout import ARTEFACT
from o18jax.data.estimates import MEDIUM_COLUMNS
from o18jax.data.exclusions import Exclusions
from o18jax.data.likelihood import RatioLikelihood
from o18jax.data.medium import as_heavy
from o18jax.data.settings import FitSettings
from o18jax.data.summary_rules import SummaryRules
from o18jax.formats.hdf5 import open_store
from o18jax.summary.shares import log2_odds
from o18jax.workflow.summarising import catalogue_of, summarise_sample
from tests.report.made_up import as_table
from tests.support import ROOT

TRIPLEX = FitSettings(label="dimethyl:28,32,36")
DEAMIDATION = FitSettings(label="deamidation", purity=0.97)


def measured(light, heavy):
    ratio = heavy / light
    return {"heavy": heavy, "ratio": ratio, "ratio_low": ratio / 1.05, "ratio_high": ratio * 1.05}


def estimates_of(settings, columns, *rows):
    """Precise ions of one protein in one run, unless their `columns` say otherwise."""
    given = pd.DataFrame(rows, columns=columns.split())
    usual = {
        "run": "a",
        "charge": 2,
        "protein": "P",
        "same_peak": "",
        "status": "ok",
        "spectra": 9,
        "score": 0.02,
    }
    usual |= dict.fromkeys(("mass", "incorporation", "ln_kl", "nmae"), 1.0)
    frame = given.assign(**usual | dict(given), rt=60.0 * given.index, log2_ratio_se=0.036)
    frame = frame.assign(
        **measured(frame.light, frame.heavy), heavy_fraction=frame.heavy / (frame.light + frame.heavy)
    )
    if "medium" in frame:
        medium = measured(frame.light, frame.medium) | {"status": frame.status, "log2_ratio_se": 0.036}
        frame = frame.assign(**{MEDIUM_COLUMNS[name]: column for name, column in medium.items()})
    sites = frame.sequence.str.count("Deamidated")
    if settings.labelling.readout.is_share:
        frame = frame.assign(**ARTEFACT.shares(frame.heavy_fraction, frame.ratio_low, frame.ratio_high))
        frame.loc[sites == 0, "status"] = "no_site"
    ions = as_table(frame)
    described = as_table(
        frame[["run", "sequence", "charge", "protein"]].assign(
            one_step_sites=sites, terminus="K", contaminant=False
        )
    )
    with open_store(ROOT / "tests/fixtures/format-3/results.h5", "results") as store:
        stored = store.estimates()
    clusters = stored.clusters.take(np.zeros(len(frame), int))
    return replace(
        stored,
        ions=ions,
        clusters=replace(clusters, ions=described),
        settings=settings,
        likelihood=RatioLikelihood.from_table(ions),
        medium_likelihood=RatioLikelihood.from_table(as_heavy(ions)) if "medium" in ions else None,
    )


def summary_of(estimates):
    return summarise_sample(estimates, catalogue_of(estimates), "mixture")


def test_each_ratio_is_combined_from_the_ions_that_measure_it():
    ions = estimates_of(
        TRIPLEX,
        "sequence charge light medium heavy",
        ("AAK", 2, 100.0, 50.0, 300.0),
        ("AAK", 3, 10.0, 5.0, 30.0),
        ("CCK", 2, 100.0, 50.0, 300.0),
        ("DDK", 2, 100.0, 50.0, 300.0),
        ("EEK", 2, 100.0, 4000.0, 300.0),
    )
    peptides, proteins, _ = summary_of(ions)
    assert peptides.table["medium_ratio"] == pytest.approx([0.5, 0.5, 0.5, 40], rel=0.01)
    assert peptides.table["medium"] == pytest.approx([55, 50, 50, 4000], rel=0.01)
    [protein] = pd.DataFrame(proteins).itertuples()
    assert (protein.ratio, protein.medium_log2_ratio) == pytest.approx((3, -1), abs=0.03)
    assert (protein.status, protein.medium_status, protein.outliers, protein.medium_outliers) == (
        "ok",
        "ok",
        0,
        1,
    )
    assert protein.medium_ratio_low < 0.5 < protein.medium_ratio_high


def test_an_exclusion_applies_to_both_ratios():
    ions = estimates_of(
        TRIPLEX, "sequence light medium heavy", ("AAK", 1.0, 2.0, 4.0), ("CCK", 1.0, 9.0, 9.0)
    )
    listed = pd.DataFrame({"protein": "", "sequence": "CCK", "charge": "", "run": "", "line": [2]})
    marked = SummaryRules(exclusions=Exclusions(as_table(listed), "list")).marked(ions)
    peptides, proteins, _ = summary_of(marked)
    assert list(peptides.table["medium_status"]) == list(marked["medium_status"]) == ["ok", "excluded"]
    assert (proteins["ratio"], proteins["medium_ratio"]) == pytest.approx((4, 2), rel=0.02)


BARE, FIRST, SECOND = "ANGQK", "AN[Deamidated]GQK", "ANGQ[Deamidated]K"
UNMODIFIED, DEAMIDATED = ("a", BARE, 2, 800.0, 1e-9), ("a", FIRST, 2, 50.0, 150.0)
FAMILIES = {
    "one pair": ([UNMODIFIED, DEAMIDATED], 0.05),
    "no unmodified form": ([DEAMIDATED], np.nan),
    "no charge in common": ([("a", BARE, 3, 800.0, 1e-9), DEAMIDATED], np.nan),
    "a charge in one form": ([UNMODIFIED, DEAMIDATED, ("a", BARE, 3, 5000.0, 1e-9)], 0.05),
    "a missed cleavage in one form": ([UNMODIFIED, DEAMIDATED, ("a", FIRST + "R", 2, 500.0, 1500.0)], 0.05),
    "a missed cleavage in both": (
        [UNMODIFIED, DEAMIDATED, ("a", FIRST + "R", 3, 100.0, 300.0), ("a", BARE + "R", 3, 600.0, 1e-9)],
        0.075,
    ),
    "Asp and isoAsp": ([UNMODIFIED, ("a", FIRST, 2, 40.0, 20.0), ("a", FIRST, 2, 10.0, 130.0)], 0.05),
    "another site": ([UNMODIFIED, DEAMIDATED, ("a", SECOND, 2, 500.0, 500.0)], 0.025),
    "an injection with one form": ([UNMODIFIED, DEAMIDATED, ("b", BARE, 2, 800.0, 1e-9)], 0.05),
    "forms in two fractions": ([("b", BARE, 2, 800.0, 1e-9), DEAMIDATED], 0.05),
}


@pytest.mark.parametrize(("rows", "expected"), FAMILIES.values(), ids=FAMILIES)
def test_the_share_of_a_site_that_was_deamidated_before(rows, expected):
    _, proteins, sites = summary_of(estimates_of(DEAMIDATION, "run sequence charge light heavy", *rows))
    row = list(sites.table["residue"]).index("N")
    assert sites.table["artefact"][row] == pytest.approx(0.75, abs=0.01) and not len(proteins["protein"])
    assert sites.table["deamidated"][row] == pytest.approx(expected, rel=0.03, nan_ok=True)
    odds = 2 ** log2_odds(sites, "site")["log2_ratio"][row]
    assert odds == pytest.approx(expected / (1 - expected), rel=0.04, nan_ok=True)


def test_an_unmodified_form_that_does_not_fit_gives_no_share():
    ions = estimates_of(
        DEAMIDATION, "run sequence charge light heavy score", (*UNMODIFIED, 0.5), (*DEAMIDATED, 0.02)
    )
    assert np.isnan(summary_of(ions).sites.table["deamidated"]).all()


def test_a_proteins_last_peptide_keeps_its_artefact():
    ions = estimates_of(
        DEAMIDATION, "sequence light heavy status", ("AN[Deamidated]GA", 1.0, 3.0, "imprecise")
    )
    ions.clusters.ions.update(as_table(pd.DataFrame({"terminus": ["A"], "next_residues": "-"})))
    assert list(SummaryRules().marked(ions)["status"]) == ["imprecise"] and not catalogue_of(ions).notes
