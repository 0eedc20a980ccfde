"""Lists that are wrong on purpose, which should be refused or mended, and right ones, which should not."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import o18jax
from benchmarks.dense import DENSE, slices
from benchmarks.harness import REFERENCE, show
from benchmarks.samples import Sample, simulated
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Table, take_rows
from o18jax.extraction import extract_run
from o18jax.formats.spectra.survey import read_survey
from o18jax.simulation.instrument import REALISTIC, Instrument
from o18jax.simulation.mixture import Mixture

Spoil = Callable[[Table, np.random.Generator], Table]


def masses(change: Callable[..., np.ndarray]) -> Spoil:
    return lambda ids, random: ids | {"sequence": 0 * ids["sequence"], "mass": change(ids["mass"], random)}


def times(change: Callable[..., np.ndarray]) -> Spoil:
    return lambda ids, random: ids | {"rt": change(ids["rt"], random)}


def scans(change: Callable[..., np.ndarray], *, timed: bool) -> Spoil:
    """Scan n is the spectrum at n times 1.2 s."""

    def spoil(ids: Table, random: np.random.Generator) -> Table:
        scan = change(np.round(ids["rt"] / 1.2).astype(int), random)
        return ids | {"scan": np.maximum(scan, 0), "rt": ids["rt"] if timed else np.nan * ids["rt"]}

    return spoil


SPOILS: dict[str, Spoil] = {
    "none": times(lambda rt, _: rt),
    "none, masses alone": masses(lambda mass, _: mass),
    "[M+H]+": masses(lambda mass, _: mass + 1.00728),
    "heavy masses": masses(lambda mass, _: mass + 4.00849),
    "masses + 2 Da": masses(lambda mass, _: mass + 2.0055),
    "masses + 16 Da": masses(lambda mass, _: mass + 15.9949),
    "masses + 100 ppm": masses(lambda mass, _: mass * 1.0001),
    "masses to one decimal": masses(lambda mass, _: mass.round(1)),
    "masses shuffled": masses(lambda mass, random: random.permutation(mass)),
    "times + 10 s": times(lambda rt, _: rt + 10),
    "times - 20 s": times(lambda rt, _: rt - 20),
    "times + 90 s": times(lambda rt, _: rt + 90),
    "times x 1.2": times(lambda rt, _: rt * 1.2),
    "times in minutes": times(lambda rt, _: rt / 60),
    "times shuffled": times(lambda rt, random: random.permutation(rt)),
    "scans - 40, with times": scans(lambda scan, _: scan - 40, timed=True),
    "scans + 8, with times": scans(lambda scan, _: scan + 8, timed=True),
    "scans - 40, alone": scans(lambda scan, _: scan - 40, timed=False),
    "scans halved, alone": scans(lambda scan, _: scan // 2, timed=False),
}


def outcome(sample: Sample, spoil: Spoil, size: int, seed: int) -> tuple[bool, int, int]:
    """Whether the list was refused; else its `ok` rows, and how many of them are off by over 0.5 log2."""
    random, ids = np.random.default_rng(seed), sample.ids
    true = dict(zip(sample.truth["sequence"], sample.truth["ratio"], strict=True))
    table = take_rows(ids.table, random.permutation(len(ids))[:size])
    ratio = np.array([true[sequence] for sequence in table["sequence"]])
    table = spoil(table, random) | {"protein": np.arange(len(ratio)).astype(str).astype(object)}
    run = replace(sample.run, scan_times={number: 1.2 * number for number in range(len(sample.run))})
    try:
        ions = o18jax.fit(extract_run(run, replace(ids, table=table), ExtractSettings())).ions
    except o18jax.InputError:
        return True, 0, 0
    ok = take_rows(ions, ions["status"] == "ok")
    error = np.abs(np.log2(ok["ratio"] / ratio[ok["protein"].astype(int)]))
    return False, len(error), int((~(error <= 0.5)).sum())


def spoilt_lists(sample: Sample) -> list[dict[str, object]]:
    rows = []
    for name, spoil in SPOILS.items():
        row: dict[str, object] = {"fault": name}
        for size, seeds in ((20, 10), (100, 3), (1000, 1)):
            refused, ok, wrong = np.sum([outcome(sample, spoil, size, seed) for seed in range(seeds)], axis=0)
            row[str(size)] = f"{refused}/{seeds} refused, {wrong} of {ok} wrong"
        rows.append(row)
    return rows


def real_lists() -> list[dict[str, object]]:
    """Random parts of each real list."""
    pairs = [(folder / "run.mzML.gz", folder / "ids.tsv") for folder in slices()]
    pairs += [
        (REFERENCE / f"bsa/{ids.name[:4]}.mzML.gz", ids) for ids in sorted(REFERENCE.glob("bsa/BSA?_*"))
    ]
    rows, random = [], np.random.default_rng(0)
    for path, listed in pairs:
        run, ids, refused = (
            read_survey(path, spots=False),
            o18jax.read_identifications(listed),
            Counter[str](),
        )
        for size in (3, 10, 20, 30, len(ids)):
            for _ in range(1 if size == len(ids) else 10):
                try:
                    extract_run(
                        run, ids.take(random.permutation(len(ids))[:size]), ExtractSettings(neighbours=False)
                    )
                except o18jax.InputError:
                    refused[str(size)] += 1
        rows.append(
            {
                "list": f"{listed.parent.name}/{listed.name}",
                "matches": len(ids),
                "refused, of 41": refused.total(),
            }
        )
    return rows


if __name__ == "__main__":
    show("A crowded run", spoilt_lists(simulated(Mixture(ions=3900, identified=0.3), Instrument(), 0)))
    show("A dense run", spoilt_lists(simulated(DENSE, REALISTIC, 1)))
    if REFERENCE.exists():
        show("Real lists, which are right", real_lists())
