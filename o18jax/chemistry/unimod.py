"""Residues, formulas and Unimod, from the tables that pyopenms ships."""

import math
import re
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from o18jax.chemistry.elements import ELEMENTS

# Other elements that need no place in a pattern: those with one isotope, and labelled atoms such as (13)C.
_ONE_ISOTOPE = re.compile(r"P|F|Na|I|Al|Mn|Co|As|Cs|Au|\(\d+\)\w+|D|T")


class Group(NamedTuple):
    """A residue or a modification."""

    name: str
    mass: float
    formula: tuple[float, ...] = (0,) * len(ELEMENTS)
    odd_isotopes: bool = False  # it has an element such as selenium, which `formula` cannot hold

    @property
    def is_label(self) -> bool:
        return self.name.startswith("Label:18O(")

    @property
    def is_bare_mass(self) -> bool:
        return self.name[0] in "+-"


def _openms() -> Any:
    import pyopenms  # slow to import, and not needed by a job on stored clusters without sequences

    return pyopenms


@cache
def residues() -> Mapping[str, Group]:
    database, internal = _openms().ResidueDB(), _openms().Residue.ResidueType.Internal
    return {
        letter: _from_formula(letter, database.getResidue(letter).getFormula(internal))
        for letter in "ACDEFGHIJKLMNOPQRSTUVWY"
    }


@cache
def unimod() -> Mapping[str, Group]:
    """Unimod's modifications by name and by accession, both in lower case, in the order of the accessions."""
    database, entries = _openms().ModificationsDB(), dict[int, Any]()
    for index in range(database.getNumberOfModifications()):
        entry = database.getModification(index)
        if accession := entry.getUniModAccession():
            entries.setdefault(int(accession.partition(":")[2]), entry)
    table = {}
    for number, entry in sorted(entries.items()):
        group = _from_formula(entry.getId(), entry.getDiffFormula())
        table[f"unimod:{number}"] = table[group.name.lower()] = group
    return table


@cache
def unimod_accession(group: Group) -> str:
    """A modification's accession, such as `UNIMOD:35`, or "" if it is known only by its mass or formula."""
    return next((key.upper() for key, known in unimod().items() if known == group and "unimod:" in key), "")


def formula_group(text: str) -> Group | None:
    """The group of a ProForma formula, `C2H4O-2[18O2]`, or a Unimod one, `C(2) O(-2) 18O(2)`; else None."""
    if "(" in text:
        text = re.sub(r"(?<!\S)(\d+[A-Z]\S*)", r"[\1]", text.replace("(", "").replace(")", " "))
    compact = text.replace(" ", "")
    if not re.fullmatch(r"(?:(?:\[\d{1,3})?[A-Z][a-z]?(?:-?\d{1,3})?\]?)+", compact, re.ASCII):
        return None
    try:
        formula = _openms().EmpiricalFormula(re.sub(r"\[(\d+)([^]]*)\]", r"(\1)\2", compact))
    except RuntimeError:
        return None
    return _from_formula(f"Formula:{compact}", formula)


def _from_formula(name: str, formula: Any) -> Group:
    counts = {
        symbol.decode() if isinstance(symbol, bytes) else symbol: count  # bytes in pyopenms 3.3
        for symbol, count in formula.getElementalComposition().items()
    }
    # OpenMS's own sum follows the atoms' addresses in memory, so its last bit varies between processes.
    mass = math.fsum(count * _atom_mass(symbol) for symbol, count in counts.items())
    odd = any(symbol not in ELEMENTS and not _ONE_ISOTOPE.fullmatch(symbol) for symbol in counts)
    return Group(name, mass, tuple(counts.get(element, 0) for element in ELEMENTS), odd)


@cache
def _atom_mass(symbol: str) -> float:
    return float(_openms().EmpiricalFormula(symbol).getMonoWeight())
