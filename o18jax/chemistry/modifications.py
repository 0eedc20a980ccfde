"""Residues and modifications, looked up in the Unimod tables that pyopenms ships."""

import math
import re
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

from o18jax.chemistry.elements import ELEMENTS

N_TERMINUS, C_TERMINUS = "^", "$"
MAX_MODIFICATION_MASS = 20_000.0


class PeptideError(ValueError):
    """A peptide string that cannot be read."""


class Group(NamedTuple):
    """A residue or a modification. One known only by its mass has a formula of zeros."""

    name: str
    mass: float
    formula: tuple[int, ...] = (0,) * len(ELEMENTS)

    @property
    def is_label(self) -> bool:
        return self.name.startswith("Label:18O(")


# Search engines often write only a mass. These are named again, at these sites, so that a peptide is
# the same whichever engine found it. Any other mass stays a mass.
_COMMON_SITES = {
    "Carbamidomethyl": "C",
    "Oxidation": "MPW",
    "Acetyl": "K^",
    "Phospho": "STY",
    "Deamidated": "NQ",
    "Gln->pyro-Glu": "Q^",
    "Glu->pyro-Glu": "E^",
    "Amidated": "$",
}
_ALIASES = {  # MaxQuant's names
    "ox": "oxidation",
    "ac": "acetyl",
    "ph": "phospho",
    "de": "deamidated",
    "deamidation": "deamidated",
    "cam": "carbamidomethyl",
    "gl": "gln->pyro-glu",
    "18o": "label:18o(2)",
}
_PSI_MOD = {
    "carbamidomethyl": (397, 1060),
    "oxidation": (412, 425, 719),
    "acetyl": (394,),
    "phospho": (46, 47, 48, 696),
    "deamidated": (400,),
    "deamidated:18o(1)": (1293,),
    "label:18o(1)": (581,),
    "label:18o(2)": (546,),
}
_ALIASES |= {f"mod:{number:05}": name for name, numbers in _PSI_MOD.items() for number in numbers}
_MASS = re.compile(r"(?:chemmod:|obs:|u:)?([+-]?)(\d{1,9}(?:\.(\d{0,20}))?)", re.ASCII)
# Unimod has no heavy oxidation, so users name it themselves: "Oxidation 18O", "O18-Ox", "heavy oxidation".
_HEAVY_MARK = re.compile(r"\(?(?:18\)?o|o-?18|heavy)\)?(?:\(1\))?")
_HEAVY_FORMS = {"oxidation": "[18O1]", "deamidated": "H-1N-1[18O1]"}
_SITE_SUFFIX = re.compile(r"\s+\([^()]*\)$")


@cache
def residues() -> Mapping[str, Group]:
    import pyopenms

    database, internal = pyopenms.ResidueDB(), pyopenms.Residue.ResidueType.Internal
    return {
        letter: _from_formula(letter, database.getResidue(letter).getFormula(internal))
        for letter in "ACDEFGHIJKLMNOPQRSTUVWY"
    }


@lru_cache(maxsize=4096)
def modification(text: str, sites: str) -> Group:
    """The modification that `text` names, by name, accession, formula or mass, at one of `sites`."""
    written = text.split("|")[0].strip()
    key = written.lower()
    if mass := _MASS.fullmatch(key):
        sign, digits, decimals = mass.groups()
        found = by_mass(float(sign + digits), sites, tolerance=max(0.002, 0.5 * 0.1 ** len(decimals or "")))
        if not sign and not any(found.formula):
            raise PeptideError(f"[{text}] may be a mass change or a residue's whole mass; give it a sign")
        return found
    if key.startswith("formula:"):
        return _parse_formula(written[len("formula:") :])
    key = key.removeprefix("u:")
    if heavy := _heavy_form(key):
        return heavy
    key = _SITE_SUFFIX.sub("", key)
    try:
        return _unimod()[_ALIASES.get(key, key)]
    except KeyError:
        raise PeptideError(
            f"the modification '{text}' is not in Unimod; write its Unimod name or its mass, as [+15.995]"
        ) from None


def _heavy_form(key: str) -> Group | None:
    rest, marks = _HEAVY_MARK.subn(" ", key)
    name = _SITE_SUFFIX.sub("", rest).strip(" _-:+")
    formula = _HEAVY_FORMS.get(_ALIASES.get(name, name)) if marks and key not in _unimod() else None
    return _parse_formula(formula) if formula else None


@lru_cache(maxsize=4096)
def by_mass(mass: float, sites: str, tolerance: float = 0.002) -> Group:
    if not abs(mass) < MAX_MODIFICATION_MASS:
        raise PeptideError(f"a modification of {mass:g} Da is not plausible")
    candidates = [name for name, allowed in _COMMON_SITES.items() if set(allowed) & set(sites)]
    if C_TERMINUS in sites:
        candidates += ["Label:18O(1)", "Label:18O(2)"]
    for name in candidates:
        known = _unimod()[name.lower()]
        if abs(known.mass - mass) <= tolerance:
            return known
    return Group(f"{mass:+.4f}", round(mass, 4))


@cache
def unimod_accession(group: Group) -> str:
    """As `UNIMOD:35`; empty for a modification that is known by its mass or formula."""
    return next((key.upper() for key, known in _unimod().items() if known == group and "unimod:" in key), "")


@cache
def _unimod() -> Mapping[str, Group]:
    import pyopenms

    database, table = pyopenms.ModificationsDB(), dict[str, Group]()
    for index in range(database.getNumberOfModifications()):
        entry = database.getModification(index)
        accession = entry.getUniModAccession().lower()
        if accession and accession not in table:
            table[accession] = table[entry.getId().lower()] = _from_formula(
                entry.getId(), entry.getDiffFormula()
            )
    return table


def _parse_formula(text: str) -> Group:
    import pyopenms

    compact = text.replace(" ", "")
    if re.fullmatch(r"(?:(?:\[\d{1,3})?[A-Z][a-z]?(?:-?\d{1,3})?\]?)+", compact, re.ASCII):
        try:
            formula = pyopenms.EmpiricalFormula(re.sub(r"\[(\d+)([^]]*)\]", r"(\1)\2", compact))
            return _from_formula(f"Formula:{compact}", formula)
        except RuntimeError:
            pass
    raise PeptideError(f"'{text}' is not a formula; write it as [Formula:C2H3NO]")


def _from_formula(name: str, formula: Any) -> Group:
    counts = formula.getElementalComposition()
    # OpenMS's own sum follows the atoms' addresses in memory, so its last bit varies between processes.
    mass = math.fsum(count * _atom_mass(symbol) for symbol, count in counts.items())
    return Group(name, mass, tuple(counts.get(element, 0) for element in ELEMENTS))


@cache
def _atom_mass(symbol: str) -> float:
    import pyopenms

    return float(pyopenms.EmpiricalFormula(symbol).getMonoWeight())
