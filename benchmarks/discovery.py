"""Discovery: beside FeatureFinderMultiplex, with 90% and 99% water, and on one spectrum."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import o18jax
from benchmarks.harness import REFERENCE, command, fastest, in_turns, measure, show
from o18jax.chemistry.elements import mz_of
from o18jax.chemistry.isotopes import averagine_pattern
from o18jax.chemistry.oxygen_envelope import OxygenEnvelope, peak_shifts
from o18jax.chemistry.sites import CARBOXYL
from o18jax.data.tables import Table, take_rows
from o18jax.formats.table import read_sheet
from o18jax.formats.truth import read_truth
from o18jax.summary.metrics import match_ions


def accuracy(ions: Table, ok: np.ndarray, truth: Table, strong: np.ndarray) -> dict[str, float]:
    partner = match_ions(ions, truth)
    real = ok & (partner >= 0)
    error = np.abs(np.log2(ions["ratio"][real] / truth["ratio"][partner[real]]))
    return {
        "strong ions found": np.isin(np.flatnonzero(strong), partner).mean(),
        "ok rows": ok.sum(),
        "distinct true ions": len(set(partner[real])) / ok.sum(),
        "median error": np.median(error),
    }


def beside_multiplex(data: Path, scratch: Path) -> list[dict[str, object]]:
    truth = read_truth(data / "truth.tsv")
    signal = read_sheet(data / "truth.tsv", {"signal": ("signaltolimit",), "rt": ("rt",)}, "").numbers(
        "signal"
    )
    strong = (signal >= 10) & (truth["kind"] != "absent")
    run, pairs_file = data / "run.mzML", scratch / "pairs.tsv"
    usages = in_turns(
        {
            "Multiplex": partial(measure, "-m", "benchmarks.peers.multiplex", run, pairs_file),
            "o18jax": partial(command, "quantify", run, "-o", scratch),
            "o18jax, no report": partial(command, "quantify", run, "--write", "tsv", "-o", scratch),
        },
        rounds=5,
    )
    ions, pairs = o18jax.read_estimates(scratch).ions, read_truth(pairs_file)
    ours = accuracy(ions, ions["status"] == "ok", truth, strong)
    return [
        {"run": data.name, "tool": tool}
        | (accuracy(pairs, pairs["ratio"] > 0, truth, strong) if tool == "Multiplex" else ours)
        | {"seconds": usage.seconds, "of Multiplex's time": usage.seconds / usages["Multiplex"].seconds}
        for tool, usage in usages.items()
    ]


def spectrum(count: int, ratio: float, purity: float, noise_peaks: int) -> tuple[np.ndarray, ...]:
    """Doubly charged clusters, evenly spread and all but fully reacted: m/z, heights and the true masses."""
    random = np.random.default_rng(0)
    mass = np.linspace(900, 900 + 25 * min(count, 100), count) + random.uniform(0, 1, count)
    amounts = CARBOXYL.form_amounts(1 / (1 + ratio), ratio / (1 + ratio), 0.995 * purity)
    mean = np.einsum("f,nfk->nk", amounts, OxygenEnvelope(CARBOXYL, averagine_pattern(mass, 10)).forms)
    mean *= random.lognormal(np.log(1e5), 0.7, (count, 1))
    height = np.append(random.normal(mean, 300 + 0.05 * mean), 1000 + random.exponential(600, noise_peaks))
    mz = np.append(
        mz_of(mass[:, None] + peak_shifts(10, CARBOXYL).mean(axis=0), 2),
        random.uniform(400, 1800, noise_peaks),
    )
    return mz[height > 1000], height[height > 1000], mass


def water() -> list[dict[str, object]]:
    rows = []
    for ratio in (1 / 100, 1 / 20, 1, 20, 100):
        row: dict[str, object] = {"ratio": ratio}
        for purity in (0.9, 0.99):
            mz, height, mass = spectrum(100, ratio, purity, 300)
            found = o18jax.find_clusters(mz, height, purity=purity)
            clear = take_rows(found, found["alignment"] == "clear")["mass"]
            row[f"{purity:.0%} water"] = (np.abs(clear[:, None] / mass - 1) < 2e-5).any(axis=0).mean()
        rows.append(row)
    return rows


def one_spectrum() -> list[dict[str, object]]:
    rows = []
    for clusters, noise in ((150, 900), (1500, 9000), (0, 2000), (0, 20_000), (0, 200_000)):
        mz, height, _ = spectrum(clusters, 1.0, 0.95, noise)
        seconds = fastest(
            lambda mz=mz, height=height: o18jax.find_clusters(mz, height), 10 if noise < 1e4 else 2
        )
        rows.append(
            {
                "clusters": clusters,
                "peaks": len(mz),
                "ms": 1e3 * seconds,
                "us a peak": 1e6 * seconds / len(mz),
            }
        )
    return rows


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folders = [run.parent for run in sorted(REFERENCE.glob("simulated/*/run.mzML"))]
        if not folders:
            folders = [Path(name, "simulated")]
            command("simulate", "-o", *folders)
        show("Whole runs", [row for data in folders for row in beside_multiplex(data, Path(name))])
    show("Share of clusters whose monoisotopic peak is settled, and right", water())
    show("One spectrum, warm", one_spectrum())
