"""The size of a large cohort's report, and the time that Chromium takes to open it.

The cohort's tables are drawn at random, since quantifying 200 runs would take far longer than their report.
`scripts/benchmark report DIR` keeps the page in that folder.
"""

import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright
from scipy import stats

import o18jax
from benchmarks.harness import command, show
from o18jax.data.estimates import IonEstimates
from o18jax.data.tables import Column, Table, concatenate_tables, text_column
from o18jax.formats.hdf5 import create_store
from o18jax.simulation.mixture import Mixture
from o18jax.workflow.simulating import write_run

PROTEINS, SAMPLES, PEPTIDES_EACH = 5000, 200, 2
IONS_EACH = 300  # of a sample. A real one has more, but a report reads at most 50,000 ions in all.
CONDITIONS = ("control", "treated", "other")


def runs_table(random: np.random.Generator) -> Table:
    """Mixtures with a pool, in four batches. Three runs are weak."""
    number, names = np.arange(SAMPLES), text_column(f"mix{number:03}" for number in range(SAMPLES))
    weak = np.isin(number, (17, 90, 151))
    same = {"status": "ok", "message": "", "light": "pool"}
    return {name: text_column([text] * SAMPLES) for name, text in same.items()} | {
        "run": names,
        "sample": names,
        "heavy": text_column(CONDITIONS[own % 3] for own in number),
        "batch": text_column(f"batch{1 + own * 4 // SAMPLES}" for own in number),
        "swapped": np.zeros(SAMPLES, bool),
        "warning": text_column(np.where(weak, "little signal", "")),
        "ions": np.full(SAMPLES, 10_000.0),
        "ok": (random.normal(8000, 300, SAMPLES) / (1 + 2 * weak)).round(),
        "signal": random.lognormal(14, 0.3, SAMPLES) / (1 + 9 * weak),
        "incorporation": random.normal(0.9, 0.01, SAMPLES),
        "median_ratio": np.ones(SAMPLES),
    }


def results(sample: str, log2_ratio: Column, random: np.random.Generator) -> Table:
    """The columns that peptides and proteins share."""
    se, count = random.lognormal(np.log(0.12), 0.6, len(log2_ratio)), len(log2_ratio)
    ends = {"ratio": 0, "ratio_low": -2, "ratio_high": 2}
    table = {name: 2 ** (log2_ratio + sds * se) for name, sds in ends.items()}
    table |= {"log2_ratio_se": se, "light": np.ones(count), "heavy": table["ratio"]}
    return table | {
        "sample": np.full(count, sample, object),
        "status": np.where(se < 0.33, "ok", "imprecise").astype(object),
    }


def varied(estimates: IonEstimates, named: Table, random: np.random.Generator) -> IonEstimates:
    """Copies of real ions under other names, with new noise so that their evidence packs no better."""
    own = estimates.take(random.integers(len(estimates), size=IONS_EACH))
    for table, name in (
        (own.clusters.elution.rows, "light"),
        (own.clusters.elution.rows, "heavy"),
        (own.details, "observed"),
    ):
        table[name] *= random.lognormal(0, 0.1, table[name].shape)
    return replace(own, ions=own.ions | named, calibration={})


def write_cohort(folder: Path) -> int:
    """Writes results.h5, and returns its number of findings."""
    write_run(folder, Mixture(ions=500, identified=0.5, minutes=3), seed=3)
    estimates = o18jax.fit(o18jax.extract(folder / "run.mzML", folder / "ids.tsv"))
    random = np.random.default_rng(0)
    runs, proteins = runs_table(random), text_column(f"P{number:05}" for number in range(PROTEINS))
    named = {"protein": proteins, "gene": "GENE" + text_column(range(PROTEINS))}
    letters = random.choice(list("ADEFGHLNPQSTVWY"), (PROTEINS * PEPTIDES_EACH, 12))
    peptides = {
        "sequence": text_column("".join(own) + "K" for own in letters),
        "protein": proteins.repeat(PEPTIDES_EACH),
    }
    unused = dict.fromkeys(
        ["mass", "rt", "heavy_fraction", "incorporation", "score", "ln_kl", "nmae"], np.ones(len(letters))
    )
    unused |= dict.fromkeys(("spectra", "ions"), np.ones(len(letters), int))
    change = random.normal(0, 0.7, (3, PROTEINS)) * (random.random((3, PROTEINS)) < [[0], [0.1], [0.1]])
    batch, measured = random.normal(0, 0.1, (4, PROTEINS)), []
    with create_store(folder / "results.h5", "results") as store:
        for number, sample in enumerate(runs["sample"]):
            log2_ratio = change[number % 3] + batch[number * 4 // SAMPLES] + random.normal(0, 0.3, PROTEINS)
            measured.append(log2_ratio)
            counts = {"peptides": random.integers(1, 30, PROTEINS), "bounds": np.zeros(PROTEINS, int)}
            store.append(
                "proteins", named | counts | {"log2_ratio": log2_ratio} | results(sample, log2_ratio, random)
            )
            own = results(
                sample, log2_ratio.repeat(PEPTIDES_EACH) + random.normal(0, 0.1, len(letters)), random
            )
            store.append("peptides", peptides | {"protein_group": peptides["protein"]} | own | unused)
            some = random.choice(len(letters), IONS_EACH, replace=False)
            ions = {name: column[some] for name, column in peptides.items()} | {"run": own["sample"][some]}
            store.append_estimates(varied(estimates, ions, random))
        tests = concatenate_tables([named | compared(np.array(measured), condition) for condition in (1, 2)])
        store.append("runs", runs)
        store.append("comparisons", tests)
    return int((tests["q"] < 0.05).sum())


def compared(measured: Column, condition: int) -> Table:
    """Student's t-tests of one condition against the control, from log2 ratios [sample, protein]."""
    first, second = measured[condition::3], measured[::3]
    change, test = first.mean(axis=0) - second.mean(axis=0), stats.ttest_ind(first, second)
    table = {"log2_ratio": change, "se": change / test.statistic, "p": test.pvalue}
    name = text_column([f"{CONDITIONS[condition]}/control"] * PROTEINS)
    return table | {"comparison": name, "q": stats.false_discovery_control(test.pvalue)}


def in_browser(path: Path) -> dict[str, float]:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        steps = {
            "open (s)": lambda: (
                page.goto(path.as_uri()),
                page.wait_for_selector("#loading", state="detached"),
            ),
            "first search (s)": lambda: page.fill("#comparison-1 input", "gene12"),
            "open a protein (s)": lambda: page.click("#comparison-1 td button"),
        }
        seconds = {}
        for name, step in steps.items():
            start = time.perf_counter()
            step()
            seconds[name] = time.perf_counter() - start
        listed = page.evaluate("data.levels[0].tests.filter(test => test.q < 0.05).length")
        with_samples = page.evaluate("data.levels[0].entries.filter(entry => entry.stop).length")
    return {"listed findings": listed, "proteins with samples": with_samples} | seconds


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if len(sys.argv) > 1 else scratch).absolute()
        findings, usage = write_cohort(folder), command("report", folder)
        page = folder / "report.html"
        made = {"MB": page.stat().st_size / 1e6, "write (s)": usage.seconds, "memory (MB)": usage.megabytes}
        made |= {"cores": usage.cores, "findings": findings}
        show(f"The report of {PROTEINS:,} proteins in {SAMPLES} samples", [made | in_browser(page)])
