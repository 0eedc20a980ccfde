"""Whole studies, from simulated spectra to `o18jax cohort`'s findings, and the time that statistics take.

`scripts/benchmark studies time` measures only the time.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import o18jax
from benchmarks.harness import measure, show
from o18jax.data.sheet import Channels, Covariate
from o18jax.simulation.designs import DESIGNS
from o18jax.simulation.mixture import Mixture, realistic
from o18jax.summary.comparisons import Observed, compare
from o18jax.summary.contrasts import Contrast
from o18jax.summary.linear_model import Values
from o18jax.workflow.simulating import write_cohort

SEEDS, CHANGED = 4, 0.15
STUDIES = (  # the design, its number of samples, and the label
    ("batches", 12, "c-terminus"),
    ("paired", 8, "c-terminus"),
    ("three-conditions", 9, "c-terminus"),
    ("sites", 6, "glycosite"),
    ("sites", 6, "c-terminus+glycosite"),
)
_READ_FASTA = """import sys, pathlib, o18jax.formats.fasta as fasta
fasta.read_database([pathlib.Path(name) for name in sys.argv[1:]])"""


def findings(folder: Path, design: str, samples: int, label: str, seed: int) -> list[dict[str, object]]:
    """The false discovery rate of each test, and the share of all planted changes that it finds."""
    mixture = realistic(Mixture(ions=1500, identified=0.6, minutes=5, label=label))
    write_cohort(folder, mixture, seed, samples, CHANGED, design=design)
    contrasts = ["treated/control", *["any"] * (design == "three-conditions")]
    flags = {"label": label, "purity": mixture.purity, "fasta": folder / "proteins.fasta", "write": "h5"}
    done = o18jax.cohort(folder / "sheet.tsv", folder / "results", compare=contrasts, workers=2, **flags)
    truth, rows = pd.read_csv(folder / "truth.tsv", sep="\t"), []
    keys = ["protein", "position"] if design == "sites" else ["protein"]
    for name, tests in done.to_pandas("site_comparisons" if design == "sites" else "comparisons").groupby(
        "comparison"
    ):
        both = truth.merge(tests, on=keys, how="outer", suffixes=("", "_found"))
        planted = (
            both.filter(regex="^log2_ratio(_other)?$" if name == "any" else "^log2_ratio$").max(axis=1) > 0
        )
        for column in ("q", *["adjusted_q"] * ("adjusted_q" in both)):
            called = both[column] < 0.05
            found = called & planted & ~(both.log2_ratio_found < 0)
            figures = {
                "FDR": (called & ~found).sum() / max(called.sum(), 1),
                "found": found.sum() / planted.sum(),
            }
            rows.append({"design": design, "label": label, "test": f"{name}, {column}"} | figures)
    return rows


def seconds_to_test(proteins: int = 5000, count: int = 300) -> list[dict[str, object]]:
    """Beside each design's time stands that of one weighted least-squares fit for each protein in NumPy."""
    random, rows = np.random.default_rng(0), []
    variance = np.where(
        random.random((proteins, count)) < 0.2, np.inf, random.uniform(0.03, 0.2, (proteins, count)) ** 2
    )
    values = Values(random.normal(0, 0.3, variance.shape), variance, np.zeros(variance.shape, np.int8))
    observed = Observed(np.arange(proteins).astype(str).astype(object), values)
    designs = {name: [own.mixture(number, count) for number in range(count)] for name, own in DESIGNS.items()}
    designs["paired, in 30 batches, with an age"] = [
        Channels(
            *own[:6],
            (
                Covariate("batch", *[f"b{at // 20 * 2 + at % 3 % 2}"] * 2),
                Covariate("age", *[at % 7 * 1.0] * 2),
            ),
        )
        for at, own in enumerate(designs["paired"])
    ]
    start, columns = time.perf_counter(), random.normal(size=(count, 3))
    for log2_ratio, weight in zip(values.log2_ratio, variance**-0.5, strict=True):
        np.linalg.lstsq(columns * weight[:, None], log2_ratio * weight)
    peer = time.perf_counter() - start
    for name, mixtures in designs.items():
        contrast = Contrast.between("treated", "control", *["other"] * (name == "three-conditions"))
        start = time.perf_counter()
        compare(observed, {f"mix{at}": own for at, own in enumerate(mixtures)}, contrast)
        seconds = time.perf_counter() - start
        rows.append({"design": name, "seconds": seconds, "of a loop of three-column fits": seconds / peer})
    return rows


def cost_of_fasta(folder: Path, proteins: int = 200_000) -> list[dict[str, object]]:
    """What reading adds to a process, for proteins of 550 residues with UniProt's headers and lines."""
    letters = np.frombuffer(b"ACDEFGHIKLMNPQRSTVWY", "S1")
    random = np.random.default_rng(0)
    with (folder / "large.fasta").open("wb") as file:
        for number in range(proteins):
            file.write(
                b">sp|Q%06d|N%d_HUMAN Protein %d OS=Homo sapiens OX=9606 GN=G%d PE=1 SV=1\n" % ((number,) * 4)
            )
            file.writelines(line.tobytes() + b"\n" for line in letters[random.integers(0, 20, (10, 55))])
    bare, read = (measure("-c", _READ_FASTA, *files) for files in ((), [folder / "large.fasta"]))
    return [{"seconds": read.seconds - bare.seconds, "MB": read.megabytes - bare.megabytes}]


if __name__ == "__main__":
    show("Testing 5,000 proteins in 300 samples", seconds_to_test())
    with tempfile.TemporaryDirectory() as name:
        show("A FASTA file of 200,000 proteins", cost_of_fasta(Path(name)))
    rows = []
    for study in STUDIES if sys.argv[1:] != ["time"] else ():
        for seed in range(SEEDS):
            with tempfile.TemporaryDirectory() as name:
                rows += findings(Path(name), *study, seed)
        means = pd.DataFrame(rows).groupby(["design", "label", "test"], sort=False, as_index=False).mean()
        show(f"Means over {SEEDS} seeds", means.to_dict("records"))
