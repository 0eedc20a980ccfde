"""Protein sequences in FASTA format, plain or gzipped."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from o18jax.data.database import Database, Protein
from o18jax.data.errors import InputError
from o18jax.formats.files import check_unpacked
from o18jax.formats.text import read_lines

_NO_RESIDUE = re.compile(r"[^A-Za-z*\s.\x1a-]")
_LAYOUT = str.maketrans("", "", " \t\r\n\xa0\x1a.-")


def read_database(paths: Sequence[Path]) -> Database:
    """The proteins of one or more files. Of two with one name, the first counts."""
    return Database(chain.from_iterable(map(_proteins, paths)), " and ".join(path.name for path in paths))


def write_fasta(path: Path, proteins: Sequence[Protein]) -> None:
    path.write_text("".join(f">{header}\n{sequence}\n" for header, sequence in proteins), encoding="utf-8")


def _proteins(path: Path) -> Iterator[Protein]:
    check_unpacked(path)
    header, header_line, pieces = "", 0, list[str]()

    def fault(line: int, cause: str) -> InputError:
        return InputError(f"{path}, line {line}: {cause}.")

    def finished() -> Protein:
        if not (sequence := "".join(pieces).translate(_LAYOUT).upper().rstrip("*")):
            raise fault(
                header_line, f"{header.split()[0][:60]} has no sequence. Add it, or remove the header"
            )
        return Protein(header, sequence)

    for number, line in enumerate(read_lines(path), 1):
        line = line.lstrip("\ufeff \t")  # joined files may each have a byte-order mark
        if line.startswith(">"):
            if header:
                yield finished()
            header, header_line, pieces = line[1:].strip(), number, []
            if not header:
                raise fault(number, "this header is empty. Write the protein's name after the >")
        elif line.startswith((";", "#")) or not line.strip():
            continue
        elif not header:
            raise fault(
                number, "this is no FASTA file, which starts with a header such as >sp|P02769|ALBU_BOVIN"
            )
        elif foreign := _NO_RESIDUE.search(line):
            advice = "Start each header on a line of its own" if foreign[0] == ">" else "Correct the sequence"
            raise fault(number, f"{foreign[0]!r} is no amino acid. {advice}")
        else:
            pieces.append(line)
    if not header:
        raise InputError(f"{path}: it holds no protein. Give the FASTA file that was searched.")
    yield finished()
