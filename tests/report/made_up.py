"""Small results whose tables are written by hand, around the eleven ions of a stored file."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from o18jax.formats.hdf5 import create_store, open_store
from o18jax.report.page import render
from o18jax.workflow.reporting import overview_of
from tests.support import ROOT

MARKUP = '<img src=x onerror="alert(1)"></script><b>bold'
PROTEINS = [f"P{number:02}" for number in range(29)] + [MARKUP]
SAMPLES = [f"mix{number}" for number in range(1, 7)]
DOF = 7
# The peptides of P00 and one of P01: sequence, protein, heavy/light in mix1, status, left_out.
PEPTIDES = [
    ("AGREESK", "P00", 2.0, "ok", ""),
    ("ALSM[Oxidation]AGREESK", "P00", 2.1, "ok", ""),
    ("DISAGREESK", "P00", 0.5, "ok", ""),
    ("SHAREDK", "P00;P01", 16.0, "ok", "shared"),
    ("LEFTAWAYK", "P00", 2.0, "excluded", "excluded"),
    ("TRANSFERREDK", "P00", 1.9, "ok", ""),
    ("THEEND", "P00", 0.001, "c_terminal", ""),
    ("SLAWLYK", "P00", 2.2, "low_incorporation", ""),
    ("SAMEPEAK", "P00", 2.0, "ok", "same_peak"),
    ("WIDEK", "P01", 0.5, "ok", ""),
]


def with_interval(frame, column="ratio"):
    return frame.assign(**{f"{column}_low": frame[column] / 1.1, f"{column}_high": frame[column] * 1.1})


def comparison(name, key, names, log2_ratio):
    p = 2 * stats.t.sf(np.abs(log2_ratio) / 0.1, DOF)
    tests = {"comparison": name, "log2_ratio": log2_ratio, "se": 0.1, "p": p, "bound": "", "reason": ""}
    return pd.DataFrame({key: names, "q": stats.false_discovery_control(p)} | tests)


def study():
    """The tables of a cohort in which P00 is doubled and P01 is cut to a third.

    Every second mixture is a swap. The run mix5 has a warning, and mix7 failed.
    """
    swapped = np.arange(7) % 2 == 1
    runs = pd.DataFrame({"run": [*SAMPLES, "mix7"], "status": ["ok"] * 6 + ["failed"], "swapped": swapped})
    runs = runs.assign(
        sample=runs.run,
        message=[""] * 6 + ["mix7.mzML is cut short"],
        warning=np.where(runs.run == "mix5", "poor labelling: the incorporation is 0.41", ""),
        light=np.where(swapped, "treated", "control"),
        heavy=np.where(swapped, "control", "treated"),
        batch=["first"] * 3 + ["second"] * 4,
        ions=[100.0] * 6 + [np.nan],
        ok=[90, 80, 85, 95, 20, 70, np.nan],
        signal=[2e6, 3e6, 1e6, 2e6, 2e6, 4e6, np.nan],
        incorporation=[0.9, 0.9, 0.9, 0.9, 0.41, 0.9, np.nan],
        alignment_sd=1.5,
        median_ratio=1.0,
        normalisation=1.0,
        enzyme="trypsin",
    )
    random, genes = np.random.default_rng(0), [f"GENE{number}" for number in range(30)]
    change = np.r_[1, -np.log2(3), random.normal(0, 0.04, 28)]
    log2_ratio = np.outer(np.where(swapped[:6], -1, 1), change)
    log2_ratio[:, 2:] += random.normal(0, 0.05, (6, 28))
    proteins = pd.DataFrame({"sample": np.repeat(SAMPLES, 30), "protein": PROTEINS * 6, "gene": genes * 6})
    proteins = proteins.assign(ratio=2 ** log2_ratio.ravel(), log2_ratio=log2_ratio.ravel(), status="ok")
    proteins = proteins.assign(
        peptides=5, bounds=0, outliers=1 * (proteins.protein == "P00"), contaminant=False
    )
    peptides = pd.DataFrame(PEPTIDES, columns=["sequence", "protein", "ratio", "status", "left_out"])
    peptides = peptides.assign(
        protein_group=peptides.protein.where(peptides.left_out != "shared", ""), ions=1
    )
    peptides = pd.concat(
        peptides.assign(sample=name, ratio=peptides.ratio ** (-1 if swap else 1))
        for name, swap in zip(SAMPLES, swapped, strict=False)
    )
    tests = [
        comparison("treated/control", "protein", PROTEINS, change).assign(gene=genes),
        comparison("other/control", "protein", PROTEINS, np.roll(change, 10)).assign(gene=genes),
    ]
    tables = {"proteins": with_interval(proteins), "peptides": with_interval(peptides)}
    return tables | {"runs": runs, "comparisons": pd.concat(tests)}


def single_run():
    """The tables of the study's first sample, as `quantify` writes them."""
    return {name: study()[name].query("sample == 'mix1'") for name in ("proteins", "peptides")}


def ions(**columns):
    """An ion for each of the peptides in mix1, and a second elution peak of the last, which is imprecise."""
    with open_store(ROOT / "tests/fixtures/format-3/results.h5", "results") as store:
        stored = store.estimates()
    frame = pd.DataFrame([*PEPTIDES, PEPTIDES[-1]], columns=["sequence", "protein", "ratio", "status", "_"])
    frame = with_interval(frame.drop(columns="_")).assign(run="mix1", charge=2, rt=100.0 + 30 * frame.index)
    frame["identified"] = np.where(frame.sequence == "TRANSFERREDK", "transferred", "light")
    frame.loc[10, "status"] = "imprecise"
    return replace(stored, ions=stored.ions | as_table(frame.assign(**columns)))


def as_table(frame):
    return {
        name: np.array(frame[name], None if frame[name].dtype.kind in "bif" else object) for name in frame
    }


def write_results(folder, tables, estimates=None, **settings):
    """Writes results.h5, and a report without its pictures, which take longer than all else."""
    estimates = ions() if estimates is None else estimates
    numbers = [
        "light",
        "heavy",
        "log2_ratio_se",
        "mass",
        "rt",
        "heavy_fraction",
        "incorporation",
        "score",
        "ln_kl",
        "nmae",
    ]
    with create_store(folder / "results.h5", "results") as store:
        store.append_estimates(replace(estimates, settings=replace(estimates.settings, **settings)))
        for name, frame in tables.items():
            if name in ("peptides", "proteins", "sites"):  # the columns that the layout requires
                frame = frame.assign(spectra=1, **dict.fromkeys(numbers, 1.0))
            store.append(name, as_table(frame))
    with open_store(folder / "results.h5", "results") as store:
        (folder / "report.html").write_text(render(overview_of(store), {}), "utf-8")
    return folder
