"""From identifications to targets: those of this run, at times that fit it."""

import numpy as np

from o18jax.chemistry.label import LABELS, Label
from o18jax.data.clusters import completed_sequences, describe_ions
from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.data.labelling import MOST_SITES, site_counts
from o18jax.data.run import Run
from o18jax.data.tables import Column, Table, text_column
from o18jax.extraction.targets import Extractor

_MARGIN = 30.0  # seconds beyond the run's ends
_CLEARLY_MORE = 2.0  # times as many ions must be found before a less direct reading of the times is believed


def of_run(ids: Identifications, run: str, only_run: bool) -> tuple[Identifications, list[str]]:
    """A file that names a single run is taken to be for the only run given, whatever it calls it."""
    names = list(dict.fromkeys(ids["run"]))
    own = [name for name in names if name == run] or [
        name for name in names if name.casefold() == run.casefold()
    ]
    if own or names == [""]:
        return ids.take(np.isin(ids["run"], [*own, ""])), []
    if len(names) == 1 and only_run:
        return ids, [f"{ids.source}: it names the run {names[0]}, and was used for {run}"]
    listed = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
    raise InputError(
        f"{ids.source}: none of its runs ({listed}) is {run}. "
        "Rename the spectrum file to match, or give the right identifications."
    )


def other_label_warning(ids: Identifications, label: Label) -> list[str]:
    """Heavy matches tell which experiment was searched for."""
    chosen = label.name.split("+")
    others = {name: count for name, count in ids.heavy_matches.items() if count and name not in chosen}
    if not others:
        return []
    carried = [name for name in LABELS if ids.heavy_matches.get(name)]
    if any(LABELS[name].oxidation for name in carried):  # which joins no other label
        carried = [max(others, key=lambda name: others[name])]
    found = " and ".join(f"{count:,} matches carry the label {name}" for name, count in others.items())
    return [
        f"Warning: in {ids.source}, {found}, but the label is taken to be {label.name}. If that is not the "
        f"experiment, the ratios are wrong: use --label {'+'.join(carried)}"
    ]


def as_targets(ids: Identifications, label: Label) -> tuple[Table, list[str]]:
    """Also says what was made of the label's sites."""
    given = {
        name: ids.table.get(name) for name in ("sequence", "charge", "mass", "rt", "protein", "contaminant")
    }
    notes = []
    if sequences := completed_sequences(ids["sequence"], label):
        given["sequence"] = text_column(sequences)
        written = " or ".join(f"{residue.light} of {residue.letter}" for residue in label.residues)
        notes.append(f"no sequence has {written}, so every possible site is taken to have it")
    targets = describe_ions(len(ids), label, **given)
    counts = site_counts(targets, label, enzyme=None)
    if label.residues and not targets["one_step_sites"].any():
        notes.append(f"no peptide has a residue for the label {label.name}")
    if (counts > MOST_SITES).any():
        notes.append(f"{(counts > MOST_SITES).sum()} matches have over {MOST_SITES} sites, and get no result")
    return targets, [f"{ids.source}: {note}" for note in notes]


def resolve_times(
    ids: Identifications, targets: Table, run: Run, extractor: Extractor
) -> tuple[Column, list[str]]:
    """The scans' own times come first, then the table's. The spectra decide whether a reading fits."""
    by_scan = np.array([run.scan_times.get(scan, np.nan) for scan in ids["scan"].tolist()])
    listed = (ids["index"] >= 0) & (ids["index"] < len(run.index_times)) & np.isnan(by_scan)
    by_scan[listed] = run.index_times[ids["index"][listed]]
    rt, low, high = ids["rt"], run.time[0] - _MARGIN, run.time[-1] + _MARGIN
    if np.isnan(by_scan).all() and np.isnan(rt).all():
        unknown = "its scan numbers are not in the run" if (ids["scan"] >= 0).any() else "it has no times"
        return rt, [f"{ids.source}: {unknown}, so every matching elution peak is reported"]
    readings = {
        "": np.where(np.isnan(by_scan), rt, by_scan),
        "its scan numbers do not fit this run, so its times were used": rt,
        "its times fit the run only as minutes, and were read so": 60 * rt,
        "its times fit the run only as seconds, and were read so": rt / 60,
    }
    inside = {note: ((times >= low) & (times <= high)).sum() for note, times in readings.items()}
    if not any(inside.values()):
        raise InputError(
            f"{ids.source}: its times, {np.nanmin(rt):.0f} to {np.nanmax(rt):.0f} s, lie outside {run.name}, "
            f"which covers {run.time[0]:.0f} to {run.time[-1]:.0f} s. "
            "Check that the two files belong together."
        )
    rivals = [
        note
        for note in readings
        if inside[note] and not (note and np.allclose(readings[note], readings[""], atol=5, equal_nan=True))
    ]
    best = rivals[0]
    if len(rivals) > 1:
        found = {
            note: extractor.with_accuracy(targets | {"rt": np.nan_to_num(readings[note], nan=-1e9)}).agreeing
            for note in rivals
        }
        best = max(
            rivals, key=lambda note: _CLEARLY_MORE * found[note] + 1 if note == rivals[0] else found[note]
        )
    return readings[best], [f"{ids.source}: {best}"] if best else []
