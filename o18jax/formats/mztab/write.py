"""The protein and peptide sections: one row for each, with columns for every sample."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.accessions import PROTEIN_COLUMNS, WholeAccessions, accession_lists
from o18jax.data.estimates import MEDIUM_COLUMNS, SHARE_COLUMNS
from o18jax.data.medium import as_heavy, ratio_tables
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, blank_column, format_numbers, take_rows, text_column
from o18jax.formats.cells import for_programs
from o18jax.formats.hdf5 import Store
from o18jax.formats.mztab.experiment import Experiment
from o18jax.formats.mztab.modifications import accession

_BLOCK = 50_000  # rows of a stored table in memory at once
_CELLS = 100_000  # rows times samples that are written at once
_SEARCH = ("database", "database_version", "search_engine", "best_search_engine_score[1]")
_SPECTRUM = ("retention_time", "retention_time_window", "charge", "mass_to_charge", "spectra_ref")
_RESULTS = ("ratio", "ratio_low", "ratio_high", *SHARE_COLUMNS, "status")
_FROM_FASTA = ("description", "coverage")
_TESTS = ("log2_ratio", "se", "p", "q", "bound", "reason")


def write_mztab(store: Store, path: Path) -> None:
    experiment = Experiment.of(store)
    proteins, peptides = _described(store, "proteins", "protein"), _described(store, "peptides", "sequence")
    accessions = _accessions(store)
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        for key, value in experiment.metadata(list(map(parse_peptide, peptides["sequence"]))):
            file.write(f"MTD\t{key}\t{_cell(value)}\n")
        for prefixes, name, key, described, fixed in (
            (("PRH", "PRT"), "protein", "protein", proteins, _protein_columns(proteins, accessions)),
            (("PEH", "PEP"), "peptide", "sequence", peptides, _peptide_columns(peptides, accessions)),
        ):
            keys, size = described[key], _CELLS // len(experiment.samples) + 1
            for start in range(0, len(keys), size):
                part = slice(start, start + size)
                wide = _by_sample(store, f"{name}s", key, keys[part], experiment)
                table = (
                    take_rows(fixed, part) | _abundances(wide, name, experiment) | _results(wide, experiment)
                )
                table["opt_global_contaminant"] = described["contaminant"][part] * 1
                _write_rows(file, prefixes, table | _tests(store, key, keys[part]), header=start == 0)


def _blocks(store: Store, name: str, columns: tuple[str, ...]) -> Iterator[Table]:
    for start in range(0, store.rows(name), _BLOCK):
        yield store.table(name, slice(start, start + _BLOCK), columns)


def _described(store: Store, name: str, key: str) -> Table:
    """One row for each protein or identified peptide. Format 1 knew no groups and no contaminants."""
    found, annotated = dict[str, tuple[str, bool, bool]](), dict[str, dict[str, object]]()
    for block in _blocks(store, name, (key, "protein", "protein_group", "contaminant", *_FROM_FASTA)):
        group = block.get("protein_group", block["protein"])
        flagged = block.get("contaminant", np.zeros(len(group), bool))
        rows = zip(np.where(group != "", group, block["protein"]), group != "", flagged, strict=True)
        found |= zip(block[key], rows, strict=True)
        for column in filter(block.__contains__, _FROM_FASTA):
            annotated.setdefault(column, {}).update(zip(block[key], block[column], strict=True))
    keys = sorted(filter(None, found))
    table = {"protein": text_column(found[own][0] for own in keys), key: text_column(keys)}
    for place, column in enumerate(("unique", "contaminant"), 1):
        table[column] = np.array([found[own][place] for own in keys], bool)
    return table | {
        name: np.array([values[own] for own in keys], object) for name, values in annotated.items()
    }


def _accessions(store: Store) -> WholeAccessions:
    """The splitter that cuts the name of a protein group into its members' accessions."""
    known = set[str]()
    for block in _blocks(store, "clusters/ions", PROTEIN_COLUMNS):
        if "accessions" not in block:
            break
        known.update(*accession_lists(block))
    return WholeAccessions(known, ";")


def _unknown(names: Sequence[str], count: int) -> Table:
    return dict.fromkeys(names, np.full(count, "", object))


def _protein_columns(proteins: Table, accessions: WholeAccessions) -> Table:
    members = [accessions.split(name) for name in proteins["protein"]]
    # mzTab has no escape for a comma in a list.
    others = (",".join(name.replace(",", "%2C") for name in own[1:]) for own in members)
    table = (
        {"accession": text_column(own[0] for own in members)}
        | _unknown(("description", "taxid", "species", *_SEARCH), len(members))
        | {"ambiguity_members": text_column(others)}
        | _unknown(("modifications", "protein_coverage"), len(members))
    )
    if "description" in proteins:
        table |= {
            "description": proteins["description"],
            "protein_coverage": proteins["coverage"].astype(float),
        }
    return table


def _peptide_columns(peptides: Table, accessions: WholeAccessions) -> Table:
    parsed = [parse_peptide(text) for text in peptides["sequence"]]
    modifications = (",".join(f"{at}-{accession(group)}" for at, group in p.modifications) for p in parsed)
    named = {
        "sequence": text_column(peptide.residues for peptide in parsed),
        "accession": text_column(accessions.split(name)[0] for name in peptides["protein"]),
        "unique": peptides["unique"] * 1,
    }
    modified = {"modifications": text_column(modifications)}
    return named | _unknown(_SEARCH, len(parsed)) | modified | _unknown(_SPECTRUM, len(parsed))


def _by_sample(store: Store, name: str, key: str, keys: Column, experiment: Experiment) -> Table:
    """The results of these proteins or peptides, with each column as an array [key, sample]."""
    rows, samples = ({text: place for place, text in enumerate(own)} for own in (keys, experiment.samples))
    wide: Table = {}
    for block in _blocks(store, name, (key, "sample", "light", "heavy", *_RESULTS, *MEDIUM_COLUMNS.values())):
        row = np.array([rows.get(text, -1) for text in block.pop(key)])
        cells = row[row >= 0], np.array([samples[text] for text in block.pop("sample")[row >= 0]], int)
        for column, values in block.items():
            if column not in wide:
                wide[column] = blank_column(len(rows) * len(samples), values).reshape(len(rows), -1)
            wide[column][cells] = values[row >= 0]
    return wide


def _split(wide: Table) -> tuple[Column, Column]:
    """The light and heavy abundance: an `ok` row's intensity, split by its ratio. An empty one is NaN."""
    ok, whole = wide["status"] == Status.OK, wide["light"] + wide["heavy"]
    fraction = np.where(
        np.isnan(wide["ratio"]), wide["heavy"] / np.fmax(whole, 1e-300), 1 - 1 / (1 + wide["ratio"])
    )
    light_only, heavy_only = wide["status"] == Status.LIGHT_ONLY, wide["status"] == Status.HEAVY_ONLY
    light = np.select([ok, light_only], [whole * (1 - fraction), wide["light"]], np.nan)
    heavy = np.select([ok, heavy_only], [whole * fraction, wide["heavy"]], np.nan)
    return light, heavy


def _abundances(wide: Table, section: str, experiment: Experiment) -> Table:
    """The abundance columns of the assays and of the study variables."""
    channels = list(_split(wide))
    if "medium" in wide:  # it goes on the scale of the light abundance that the heavy ratio gave
        light, medium = _split(as_heavy(wide))
        scale = channels[0] / np.where(light > 0, light, np.nan)
        channels[:1] = (
            np.where(np.isnan(channels[0]), light, channels[0]),
            np.where(scale > 0, scale, 1) * medium,
        )
    assays = np.stack(channels, axis=2).reshape(len(wide["status"]), -1)
    table = {f"{section}_abundance_assay[{number}]": own for number, own in enumerate(assays.T, 1)}
    for number, own in enumerate(experiment.conditions.values(), 1):
        known = np.ma.masked_invalid(assays[:, own])
        sd = known.std(axis=1, ddof=1)
        figures = {"": known.mean(axis=1), "stdev_": sd, "std_error_": sd / np.ma.sqrt(known.count(axis=1))}
        for kind, values in figures.items():
            table[f"{section}_abundance_{kind}study_variable[{number}]"] = np.ma.filled(values, np.nan)
    return table


def _results(wide: Table, experiment: Experiment) -> Table:
    """The optional columns for each sample's ratios and statuses, which belong to the numerators' assays."""
    channels, ratios = experiment.label.channels, ratio_tables(wide)
    return {
        f"opt_assay[{len(channels) * sample + place}]_{name}": ratios[channel][name][:, sample]
        for sample in range(wide["status"].shape[1])
        for place, channel in enumerate(channels[1:], 2)
        for name in _RESULTS
        if name in wide
    }


def _tests(store: Store, key: str, keys: Column) -> Table:
    """The optional columns for a cohort's comparisons, if those were made at this level."""
    tests, table = store.table("comparisons"), {}
    if key != ("sequence" if "sequence" in tests else "protein"):
        return {}
    for number, comparison in enumerate(dict.fromkeys(tests.get("comparison", ())), 1):
        own = take_rows(tests, tests["comparison"] == comparison)
        place = {text: row for row, text in enumerate(own[key])}
        rows = np.array([place.get(text, -1) for text in keys])
        # The number keeps two names apart that differ only in letters which mzTab does not allow.
        title = f"{number}_" + re.sub(r"[^A-Za-z0-9_-]", "_", comparison.replace("/", "_vs_"))
        for name in filter(own.__contains__, _TESTS):
            table[f"opt_global_{title}_{name}"] = np.append(own[name], blank_column(1, own[name]))[rows]
    return table


def _cell(text: str) -> str:
    """A text as one cell. mzTab quotes nothing, but a spreadsheet would unquote `"=1+1"` and then run it."""
    return "'" * text.lstrip().startswith('"') + for_programs(text) or "null"


def _write_rows(file: TextIO, prefixes: tuple[str, str], table: Table, header: bool) -> None:
    def cells(column: Column) -> list[str]:
        if column.dtype.kind == "f":
            return format_numbers(column, ".7g", "null")
        written = {value: _cell(str(value)) for value in set(column.tolist())}
        return [written[value] for value in column.tolist()]

    if header:
        file.write("\n" + "\t".join((prefixes[0], *table)) + "\n")
    file.writelines(
        "\t".join((prefixes[1], *row)) + "\n" for row in zip(*map(cells, table.values()), strict=True)
    )
