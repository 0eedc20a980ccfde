"""Writes simulated experiments."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from o18jax.chemistry.elements import mz_of
from o18jax.chemistry.oxygen_envelope import peak_shifts
from o18jax.data.errors import InputError
from o18jax.data.labelling import checked_label
from o18jax.data.run import Run
from o18jax.data.settings import check_choice, check_count, check_purity_given, check_range, checked_water
from o18jax.data.sheet import BATCH, Channels
from o18jax.data.tables import Table, text_column
from o18jax.formats.fasta import write_fasta
from o18jax.formats.output.folder import Staging, claim_folder
from o18jax.formats.spectra.write import write_mzml
from o18jax.formats.tsv import append_table
from o18jax.progress import announce, track
from o18jax.simulation.designs import DEFAULT_DESIGN, DESIGNS, Specimen
from o18jax.simulation.effects import Setup, with_effects
from o18jax.simulation.instrument import REALISTIC, Instrument
from o18jax.simulation.mixture import OXIDATION_RATIOS, Mixture, realistic
from o18jax.simulation.replicates import PAPER_SETTINGS, draw_heights
from o18jax.simulation.runs import NO_HOLES, Holes, Simulated, simulate_cohort, simulate_run

_SPOT_PEPTIDES = 20
SIMULATION = "a simulation"  # the purpose of its files, in the record of their folder
RUN_FILES = ("run.mzML", "ids.tsv", "truth.tsv")


def checked_mixture(
    ions: int, minutes: float, purity: float | None, ratio: float | None, seed: int, label: str
) -> Mixture:
    check_count("ions", ions, 50, 2_000_000)
    check_count("seed", seed, 0, 2**32 - 1)
    check_range("minutes", minutes, 0.5, 2000, "It is the length of the gradient.")
    if ratio is not None:
        check_range("ratio", ratio, 0, 1e4, "It is heavy over light.")
    labelling = checked_label(label)
    usual = OXIDATION_RATIOS if labelling.readout.counts_light else Mixture.ratios
    mixture = Mixture(ions=ions, minutes=minutes, ratios=(ratio,) if ratio else usual, label=labelling.name)
    if purity is not None:
        check_purity_given(labelling, purity)
        share = checked_water(purity, 0).o18
        mixture = (
            replace(mixture, culture_purity=share) if labelling.kinds else replace(mixture, purity=share)
        )
    return realistic(mixture)


def checked_effects(mixture: Mixture, effects: Sequence[str], *, in_spots: bool) -> Setup:
    if effects and in_spots:
        raise InputError("--effect is for LC-MS runs. Leave out --replicates.")
    return with_effects(mixture, REALISTIC, effects)


def checked_holes(bend: float, missed: float, absent: float, *, in_cohort: bool) -> Holes:
    check_range("bend", bend, -1e-12, 3600, "It is in seconds.")
    for name, share in (("missed", missed), ("absent", absent)):
        check_range(name, share, -1e-12, 1, "It is a share: write 15% as 0.15.")
    if (bend or missed or absent) and not in_cohort:
        raise InputError("--bend, --missed and --absent make runs differ. Add --cohort, or leave them out.")
    return Holes(bend, missed, absent)


def write_run(
    folder: Path, mixture: Mixture, seed: int, instrument: Instrument = REALISTIC, *, force: bool = False
) -> list[str]:
    announce("Simulating a run")
    with simulation_files(folder, RUN_FILES, force) as stage:
        write_simulated(stage, simulate_run(mixture, instrument, seed), *RUN_FILES)
    return [
        "Wrote run.mzML, ids.tsv and truth.tsv. "
        f"Next: o18jax quantify {folder / 'run.mzML'} --ids {folder / 'ids.tsv'} {_flags(mixture)}-o results"
    ]


def write_cohort(
    folder: Path,
    mixture: Mixture,
    seed: int,
    samples: int,
    changed: float,
    instrument: Instrument = REALISTIC,
    holes: Holes = NO_HOLES,
    *,
    design: str | None = None,
    force: bool = False,
) -> list[str]:
    check_count("cohort", samples, 1, 10_000)
    check_range("changed", changed, -1e-12, 1, "It is the share of the proteins that are doubled.")
    check_choice("design", design := design or DEFAULT_DESIGN, DESIGNS)
    if DESIGNS[design].changes_sites and not mixture.labelling.residues:
        raise InputError(f"the design {design} needs a label with sites. Add --label glycosite, for example.")
    announce("Simulating a cohort")
    truth, runs, mixtures, proteins, medium = simulate_cohort(
        mixture, instrument, seed, samples, changed, holes, DESIGNS[design]
    )
    names = [f"mix{number + 1:03}" for number in range(samples)]
    files = [(f"{name}.mzML", f"{name}.ids.tsv", f"{name}.truth.tsv") for name in names]
    with simulation_files(
        folder, [*chain(*files), "sheet.tsv", "truth.tsv", "proteins.fasta"], force
    ) as stage:
        for own, simulated in track(zip(files, runs, strict=True), samples):
            write_simulated(stage, simulated, *own)
        append_table(stage("sheet.tsv"), _sheet(names, mixtures, medium, mixture.labelling.readout.is_share))
        append_table(stage("truth.tsv"), truth)
        write_fasta(stage("proteins.fasta"), proteins)
    return [
        f"Wrote {samples} runs, sheet.tsv, proteins.fasta and truth.tsv. Next: o18jax cohort "
        f"{folder / 'sheet.tsv'} "
        f"--compare treated/control --fasta {folder / 'proteins.fasta'} {_flags(mixture)}-o results"
    ]


def _sheet(names: list[str], mixtures: list[Channels], medium: list[Specimen], unmixed: bool) -> Table:
    conditions = {
        "light": [channels.light for channels in mixtures],
        "medium": [specimen.condition for specimen in medium],
        "heavy": [channels.heavy for channels in mixtures],
    }
    columns: dict[str, list[str] | list[float | str]] = {
        "run": [f"{name}.mzML" for name in names],
        "ids": [f"{name}.ids.tsv" for name in names],
        "sample": names,
        **({"condition": conditions["heavy"]} if unmixed else conditions),
        "medium_subject": [specimen.subject for specimen in medium],
        "heavy_subject" if medium else "subject": [channels.heavy_subject for channels in mixtures],
        BATCH: [own.heavy for channels in mixtures for own in channels.covariates],
    }
    return {name: text_column(values) for name, values in columns.items() if any(values)}


def write_spots(folder: Path, mixture: Mixture, seed: int, *, force: bool = False) -> list[str]:
    """Writes stick spectra under the settings of Zhu 2011, as mzML and as a peak table."""
    label = mixture.labelling
    if label.is_learnt:
        raise InputError(
            f"--replicates simulates the exchange of 18O in two samples, not the label {label.name}. "
            "Leave it out to get an LC-MS run."
        )
    random, count, sites = (
        np.random.default_rng(seed),
        _SPOT_PEPTIDES,
        label.oxygen_sites(label.usual.one_step),
    )
    mass = np.linspace(1100, 2100, count) + random.uniform(-10, 10, count)
    settings = [
        replace(
            PAPER_SETTINGS[n % 2], mass=mass[n], purity=mixture.purity, o17=0.0, averagine=True, sites=sites
        )
        for n in range(count)
    ]
    if len(mixture.ratios) == 1:
        settings = [
            replace(spots, ratio=mixture.ratios[0], ratio_sd=0.15 * mixture.ratios[0]) for spots in settings
        ]
    heights = np.concatenate([draw_heights(spots, 1, random) for spots in settings])
    mz = mz_of(mass[:, None] + peak_shifts(heights.shape[2], sites).mean(axis=0), 1).ravel()
    spectra = [(mz[spot.ravel() > 0], spot[spot > 0]) for spot in heights.swapaxes(0, 1)]
    cluster, spectrum, peak = np.indices(heights.shape).reshape(3, -1)
    ions = {"mass": mass, "charge": np.ones(count, int)}
    with simulation_files(folder, ["spots.mzML", "ids.tsv", "peaks.csv", "truth.tsv"], force) as stage:
        write_mzml(stage("spots.mzML"), Run.from_spectra("spots", spectra, np.full(len(spectra), np.nan)))
        append_table(stage("ids.tsv"), ions)
        append_table(stage("truth.tsv"), ions | {"ratio": np.array([spots.ratio for spots in settings])})
        rows = {
            "cluster": cluster,
            "mass": mass[cluster],
            "charge": 1 + 0 * peak,
            "spectrum": spectrum,
            "peak": peak,
        }
        append_table(stage("peaks.csv"), rows | {"intensity": heights.ravel()}, ",")
    return [
        "Wrote spots.mzML, ids.tsv, peaks.csv and truth.tsv. "
        f"Next: o18jax fit {folder / 'peaks.csv'} {_flags(mixture) or '--model mixed '}-o results"
    ]


@contextmanager
def simulation_files(path: Path, names: Sequence[str], force: bool) -> Iterator[Staging]:
    """Stages the files of a simulation.

    An earlier release may have left this very simulation here, without a record. That shows only when the
    new files turn out equal to the old, so a folder with a truth.tsv is checked at the end, not at the start.
    """
    with claim_folder(path, names, force=force) as folder:
        if not (path / "truth.tsv").exists():
            folder.check(names, SIMULATION)
        with folder.staged(SIMULATION) as stage:
            yield stage


def _flags(mixture: Mixture) -> str:
    """The flags that tell a command of the mixture's label, or nothing for the default label."""
    if mixture.label == Mixture.label:
        return ""
    purity = mixture.culture_purity if mixture.labelling.kinds else mixture.purity
    is_implied = purity == 1 and not mixture.labelling.residues
    return f"--label {shlex.quote(mixture.label)} " + f"--purity {purity:g} " * (not is_implied)


def write_simulated(stage: Staging, simulated: Simulated, run: str, ids: str, truth: str) -> None:
    write_mzml(stage(run), simulated.run)
    append_table(stage(ids), simulated.ids)
    append_table(stage(truth), simulated.truth)
