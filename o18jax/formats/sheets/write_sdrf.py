"""Writes a cohort's design as SDRF for proteomics, with a row for each channel of each run."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from o18jax.chemistry.label import Label
from o18jax.data.sheet import Channels, pooled_reference
from o18jax.data.tables import Table, row_count
from o18jax.formats.cells import for_programs
from o18jax.formats.files import run_name

_UNKNOWN = "not available"
_ENZYMES = {
    "trypsin": "NT=Trypsin;AC=MS:1001251",
    "lys-c": "NT=Lys-C;AC=MS:1001309",
    "arg-c": "NT=Arg-C;AC=MS:1001303",
    "glu-c": "NT=glutamyl endopeptidase;AC=MS:1001917",
    "chymotrypsin": "NT=Chymotrypsin;AC=MS:1001306",
    "any": "NT=unspecific cleavage;AC=MS:1001956",
}


def write_sdrf(runs: Table, inputs: Sequence[str], label: Label, path: Path) -> None:
    """Writes the design of a table of runs, failed ones included.

    `inputs` are the names of the job's files. If the label measures a share, a run has just one row.
    """
    rows = list(_rows(runs, {run_name(name): name for name in reversed(inputs)}, label))
    optional = ("characteristics[individual]", "comment[batch]")
    headers = [name for name in rows[0] if name not in optional or any(row[name] for row in rows)]
    lines = [headers, *([for_programs(row[name]) or _UNKNOWN for name in headers] for row in rows)]
    text = "".join("\t".join(map(_quoted, line)) + "\n" for line in lines)
    path.write_text(text, encoding="utf-8", errors="replace", newline="")


def _rows(runs: Table, files: dict[str, str], label: Label) -> Iterator[dict[str, str]]:
    mixtures = not label.readout.is_share
    entries = [{name: str(column[row]) for name, column in runs.items()} for row in range(row_count(runs))]
    conditions, specimens, subjects = (
        [[run.get(channel + ending, "") for channel in label.channels] for run in entries]
        for ending in ("", "_source", "_subject")
    )
    held = list(map(Channels.of, conditions, specimens, subjects))
    reference = pooled_reference({run["sample"]: own for run, own in zip(entries, held, strict=True)})
    replicates, injections = defaultdict[str, dict[str, int]](dict), Counter[tuple[str, ...]]()
    for run, channels in zip(entries, held, strict=True):
        sources = [name.replace("\t", " ") for name in channels.specimens(run["sample"])]
        if not channels.light_source:  # a pool is one specimen, though the sheet need not say so
            sources = [
                own if own == reference else name
                for own, name in zip(channels.conditions, sources, strict=True)
            ]
        measured = (*sources, run.get("fraction", ""))
        injections[measured] += 1
        for side, channel in enumerate(label.channels):
            if channel == "light" and not mixtures:
                continue
            numbers = replicates[channels.conditions[side]]
            yield {
                "source name": sources[side] if mixtures else channels.heavy_source or run["sample"],
                "characteristics[organism]": "",
                "characteristics[organism part]": "",
                "characteristics[disease]": "",
                "characteristics[cell type]": "",
                "characteristics[individual]": channels.subjects[side],
                "characteristics[biological replicate]": str(
                    numbers.setdefault(sources[side], len(numbers) + 1)
                ),
                "assay name": run["run"],
                "technology type": "proteomic profiling by mass spectrometry",
                "comment[data file]": files.get(run["run"], run["run"]),
                "comment[label]": label.reagents[side],
                "comment[fraction identifier]": run.get("fraction") or "1",
                "comment[technical replicate]": str(injections[measured]),
                "comment[batch]": run.get("batch", ""),
                "comment[instrument]": "",
                "comment[cleavage agent details]": _ENZYMES.get(run.get("enzyme", ""), ""),
                "factor value[condition]": channels.conditions[side],
            }


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if '"' in cell else cell
