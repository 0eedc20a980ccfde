"""`robust`, with no flags, over simulated instruments and a dilution series."""

import time
from dataclasses import replace

import numpy as np

import o18jax
from benchmarks.dense import beside_truth
from benchmarks.harness import show
from benchmarks.samples import simulated
from o18jax.simulation.instrument import REALISTIC, Instrument
from o18jax.simulation.mixture import Mixture, realistic
from o18jax.summary.metrics import trusted

# Each case changes the default mixture, the default instrument, or both.
CASES = {
    "default": ({}, {}),
    "Orbitrap 20,000": ({}, {"resolution": 20_000}),
    "Orbitrap 30,000": ({}, {"resolution": 30_000}),
    "Orbitrap 120,000": ({}, {"resolution": 120_000}),
    "Orbitrap 240,000": ({}, {"resolution": 240_000, "mass_error": 0.4}),
    "TOF 20,000": ({}, {"resolution": 20_000, "orbitrap": False, "mass_error": 4, "weak_loss": 0}),
    "TOF 40,000": ({}, {"resolution": 40_000, "orbitrap": False, "mass_error": 2, "weak_loss": 0}),
    "TOF 240,000": ({}, {"resolution": 240_000, "orbitrap": False, "weak_loss": 0}),
    "limit / 4": ({}, {"limit": 250}),
    "limit x 3": ({}, {"limit": 3000}),
    "offset -15 ppm, error 3": ({}, {"mass_offset": -15, "mass_error": 3}),
    "a spectrum every 0.4 s": ({}, {"interval": 0.4}),
    "a spectrum every 3 s": ({}, {"interval": 3.0}),
    "purity 0.85": ({"purity": 0.85}, {}),
    "purity 0.99": ({"purity": 0.99}, {}),
    "slow labelling": ({"exchange": 3.5}, {}),
    "complete labelling": ({"exchange": 20, "slow": 0}, {}),
    "linear response": ({}, {"weak_loss": 0}),
    "45% loss, sharp knee": ({}, {"weak_loss": 0.45, "knee": 8, "steepness": 4}),
    "40% loss, long slope": ({}, {"weak_loss": 0.4, "knee": 100, "steepness": 0.8}),
    "saturation": ({}, {"weak_loss": 0, "saturation": 5000}),
    "a ceiling at 100 detection limits": ({}, {"ceiling": 100}),
    "a jump of 12 ppm": ({}, {"mass_jump": 12}),
    "two FAIMS voltages": ({"voltages": (-45.0, -65.0)}, {}),
    "second elution peaks": ({"second_peaks": 0.15}, {}),
    "isomers' names": ({"renamed": 0.15}, {}),
    "purity 0.85, slow, 30,000": ({"purity": 0.85, "exchange": 4.5}, {"resolution": 30_000}),
}


def sweep() -> None:
    rows = []
    for seed, (name, (mixture, instrument)) in enumerate(CASES.items(), 100):
        sample = simulated(Mixture(**mixture), Instrument(**instrument), seed)
        rows.append({"case": name} | sample.score(o18jax.fit(sample.clusters()).ions))
    worst = {"quantified": min, "median_error": max, "gross": max, "coverage": min, "false_ok": max}
    rows.append(
        {"case": "worst of each"} | {name: end(row[name] for row in rows) for name, end in worst.items()}
    )
    show("Instruments", rows)


def without_times() -> None:
    rows = []
    for minutes in (20, 60):
        sample = simulated(realistic(Mixture(ions=300 * minutes, minutes=minutes, timed=False)), REALISTIC, 0)
        start, clusters = time.perf_counter(), sample.clusters()
        seconds, ions = time.perf_counter() - start, o18jax.fit(clusters).ions
        ok = beside_truth(trusted(ions), sample.truth | {"rt": sample.truth["rt"] * np.nan})
        gross = (np.abs(np.log2(ok["ratio"] / ok["true"])) > 0.5).mean()
        rows.append(
            {"minutes": minutes, "ok": len(ok["ratio"]) / len(sample.ids), "gross": gross, "seconds": seconds}
        )
    show("Lists without times; the seconds are those of extraction", rows)


def dilution() -> None:
    ratios, rows = np.array([1 / 50, 1 / 20, 1 / 5, 1 / 2, 1, 2, 5, 20, 50]), []
    for ratio in ratios:
        ions = o18jax.fit(simulated(replace(Mixture(), ratios=(ratio,)), Instrument(), 7).clusters()).ions
        ok = trusted(ions)["ratio"]
        rows.append({"true": ratio, "median": np.median(ok), "ok, %": 100 * len(ok) / len(ions["ratio"])})
    medians = np.array([row["median"] for row in rows])
    rows = [
        row | {"times the swap's": product}
        for row, product in zip(rows, medians * medians[::-1], strict=True)
    ]
    show(f"Dilution: the log-log slope is {np.polyfit(np.log(ratios), np.log(medians), 1)[0]:.3f}", rows)


if __name__ == "__main__":
    sweep()
    without_times()
    dilution()
