"""Match between runs: what it finds, what it finds wrongly, and what it claims."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import o18jax
from benchmarks.dense import DENSE
from benchmarks.harness import REFERENCE, show
from o18jax.simulation.instrument import REALISTIC, Instrument
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.runs import Holes
from o18jax.workflow.simulating import write_cohort

HOLES = Holes(bend=15, missed=0.5, absent=0.15)
CASES = {
    "crowded": (Mixture(ions=3900), Instrument()),
    "dense": (DENSE, REALISTIC),
    "dense TOF": (
        replace(DENSE, ions=5000),
        replace(REALISTIC, orbitrap=False, resolution=30_000, mass_error=2.5),
    ),
}


def beside_truth(study: Path, results: Path) -> pd.DataFrame:
    """Every ion that some run could identify, in every run."""
    truths = {
        path.name.split(".")[0]: pd.read_csv(path, sep="\t") for path in sorted(study.glob("*.truth.tsv"))
    }
    truth = pd.concat(truths, names=["run"]).reset_index("run").dropna(subset="protein")
    ions = o18jax.read_estimates(results).to_pandas()
    return truth.merge(ions, how="left", on=["run", "sequence", "charge"], suffixes=("_true", ""))


def figures(ions: pd.DataFrame) -> dict[str, float]:
    error, ok = np.abs(np.log2(ions.ratio / ions.ratio_true)), ions.status == "ok"
    labelled, absent = ions.kind == "labelled", ions.kind == "absent"
    found = {
        "right": (ok & (error <= 0.25))[labelled].mean(),
        "gross": (error > 0.5)[labelled & ok].mean(),
        "absent but ok": ok[absent].mean(),
    }
    if "transfer_q" not in ions:
        return found
    # A transfer is false if the ion is not there, or elutes a peak's width away.
    moved = ions[ions.identified == "transferred"]
    false = (moved.kind == "absent") | ((moved.rt - moved.rt_true).abs() > Instrument.peak_width)
    claimed = moved.groupby("run").transfer_q.transform("max").mean()
    return found | {"transfers": len(moved), "false": false.mean(), "claimed": claimed}


def simulated(name: str, folder: Path, seed: int) -> list[dict[str, object]]:
    (mixture, instrument), rows = CASES[name], []
    for job, holes, matching in (
        ("half identified", HOLES, False),
        ("and matched", HOLES, True),
        ("all identified", HOLES._replace(missed=0), False),
    ):
        if not matching:
            write_cohort(folder, mixture, seed, 6, 0.1, instrument, holes)
        o18jax.cohort(folder / "sheet.tsv", folder / "out", match_between_runs=matching, workers=2)
        rows.append({"runs": name, "job": job} | figures(beside_truth(folder, folder / "out")))
    return rows


def held_out(folder: Path) -> dict[str, object]:
    """The peptides that both BSA runs identified are taken out of either list, one at a time."""
    runs = {name: REFERENCE / f"bsa/{name}.mzML.gz" for name in ("BSA1", "BSA2")}
    lists = {
        name: o18jax.read_identifications(REFERENCE / f"bsa/{name}_OMSSA.idXML").to_pandas() for name in runs
    }
    sheet = pd.DataFrame(
        {"run": runs.values(), "ids": [folder / f"{name}.tsv" for name in runs], "light": "a", "heavy": "b"}
    )

    def quantified(without: str, peptides: list[str]) -> pd.DataFrame:
        for name, ids in lists.items():
            kept = ids[~(ids.sequence.isin(peptides) & (name == without))]
            kept[["sequence", "charge", "rt", "protein"]].to_csv(
                folder / f"{name}.tsv", sep="\t", index=False
            )
        ions = o18jax.cohort(sheet, folder / "bsa", match_between_runs=True).to_pandas()
        return ions[ions.status != "not_found"].set_index(["run", "sequence", "charge"])

    whole = quantified("", []).query("identified != 'transferred'")
    shared = whole.loc["BSA1"].index.intersection(whole.loc["BSA2"].index)
    peptides, apart = list(shared.unique("sequence")), []
    for name in runs:
        for some in ([peptide] for peptide in peptides):
            again = quantified(name, some)
            keys = [(name, *key) for key in shared if key[0] in some]
            apart += [abs(again.rt[key] - whole.rt[key]) if key in again.index else np.nan for key in keys]
    return {
        "held out": len(apart),
        "transferred": np.isfinite(apart).sum(),
        "at the same peak": (np.array(apart) < 10).sum(),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        show(
            "Six mixtures",
            [row for seed, name in enumerate(CASES) for row in simulated(name, Path(temporary), seed)],
        )
        if REFERENCE.exists():
            show("The BSA pair", [held_out(Path(temporary))])
