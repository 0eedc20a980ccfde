"""Dense runs, simulated and real, with and without the joint fit; and how its cost grows with the density."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import o18jax
from benchmarks.harness import REFERENCE, command, show
from benchmarks.samples import reference, simulated
from o18jax.data.tables import Table, concatenate_tables, take_rows
from o18jax.formats.spectra.survey import read_survey
from o18jax.formats.truth import read_truth
from o18jax.simulation.instrument import REALISTIC, Instrument
from o18jax.simulation.mixture import Mixture, realistic
from o18jax.summary.metrics import match_ions
from o18jax.workflow.simulating import write_run

DENSE = realistic(Mixture(ions=8000, minutes=8, identified=0.2, abundance=30_000))
TOF = {"orbitrap": False, "weak_loss": 0, "limit_swing": 0}
CASES = {
    "dense Orbitrap": (DENSE, REALISTIC),
    "dense TOF 30,000": (
        replace(DENSE, ions=5000),
        replace(REALISTIC, resolution=30_000, mass_error=2.5, **TOF),
    ),
    "crowded TOF 20,000": (Mixture(ions=3900), Instrument(resolution=20_000, mass_error=4, **TOF)),
}


def beside_truth(ions: Table, truth: Table) -> Table:
    """The rows of the labelled ions, with their `true` ratio."""
    partner = match_ions(ions, truth)
    labelled = (partner >= 0) & (truth["kind"][partner] == "labelled")
    return take_rows(ions | {"true": truth["ratio"][partner]}, labelled)


def figures(ions: Table) -> dict[str, float]:
    ok, bound = ions["status"] == "ok", np.isin(ions["status"], ["light_only", "heavy_only"])
    error = np.abs(np.log2(ions["ratio"] / ions["true"]))[ok]
    excluded = (ions["true"] < ions["ratio_low"]) | (ions["true"] > ions["ratio_high"])
    return {
        "quantified": ok.mean(),
        "right": (error <= 0.25).sum() / len(ok),
        "median error": np.median(error),
        "gross": (error > 0.5).mean(),
        "coverage": 1 - excluded[ok].mean(),
        "wrong bounds": (bound & excluded).mean(),
    }


def slices() -> list[Path]:
    return sorted((REFERENCE / "slices").iterdir())


def fit_slice(folder: Path, name: str, identified: bool, **flags: Any) -> o18jax.Estimates:
    return o18jax.fit(
        o18jax.extract(folder / f"{name}.mzML.gz", folder / "ids.tsv" if identified else None, **flags)
    )


def relabelled(**flags: Any) -> dict[str, float]:
    """Also how far an ion's discovered ratio is from its identified one."""
    scored, apart = [], []
    for folder in slices():
        known, found = (fit_slice(folder, "relabelled", ids, **flags).ions for ids in (True, False))
        scored.append(beside_truth(known, read_truth(folder / "truth.tsv")))
        partner = match_ions(known, found)
        both = (partner >= 0) & (known["status"] == "ok") & (found["status"][partner] == "ok")
        apart.append(np.log2(known["ratio"] / found["ratio"][partner])[both])
    return figures(concatenate_tables(scored)) | {
        "discovered, apart": np.median(np.abs(np.concatenate(apart)))
    }


def unlabelled(identified: bool, **flags: Any) -> dict[str, Any]:
    fits = [fit_slice(folder, "run", identified, **flags) for folder in slices()]
    ions = concatenate_tables([found.ions for found in fits])
    false = (ions["status"] == "heavy_only") | ((ions["status"] == "ok") & (ions["ratio"] > 0.1))
    gains = [found.calibration["run"].gain(np.array(3.0)) for found in fits]
    return {"ions": len(false), "false findings": false.sum(), "response at 3": np.round(gains, 2)}


def runs() -> list[dict[str, object]]:
    samples = {name: simulated(*case, seed) for seed, (name, case) in enumerate(CASES.items(), 200)}
    if REFERENCE.exists():
        samples |= {name: reference(f"simulated/{name}") for name in ("dense", "orbitrap", "slow-label")}
    rows = []
    for name, sample in samples.items():
        clusters = sample.clusters()
        fits = {
            "default": o18jax.fit(clusters),
            "--bootstrap 200": o18jax.fit(clusters, bootstrap=200),
            "--no-neighbours": o18jax.fit(sample.clusters(neighbours=False)),
        }
        rows += [
            {"run": name, "flags": flags} | figures(beside_truth(found.ions, sample.truth))
            for flags, found in fits.items()
        ]
    return rows


def by_density(folder: Path) -> list[dict[str, object]]:
    """Nine minutes at the density of the 90-minute run, and at ten times that."""
    rows = []
    for ions in (5000, 50_000):
        write_run(folder, Mixture(ions=ions, identified=0.4, minutes=9), 0, Instrument())
        peaks = int(read_survey(folder / "run.mzML", spots=False).peaks.offsets[-1])
        for ids in (("--ids", folder / "ids.tsv"), ()):
            usage = min(command("quantify", folder / "run.mzML", *ids, "-o", folder) for _ in range(2))
            rows.append({"ions": ions, "peaks": peaks, "identified": bool(ids)} | usage._asdict())
    return rows


if __name__ == "__main__":
    show("Simulated runs", runs())
    if REFERENCE.exists():
        both = (True, False)
        show("Relabelled slices", [{"neighbours": on} | relabelled(neighbours=on) for on in both])
        show("Unlabelled slices", [{"identified": ids} | unlabelled(ids) for ids in both])
    with tempfile.TemporaryDirectory() as name:
        show("Ten times the density", by_density(Path(name)))
