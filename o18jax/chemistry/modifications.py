"""Modifications as search engines write them: by name, accession, formula or mass."""

import re
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from o18jax.chemistry.elements import O18_STEP
from o18jax.chemistry.isotopes import averagine_formula
from o18jax.chemistry.tag_names import TAG_ALIASES, TAG_FORMS
from o18jax.chemistry.unimod import Group, formula_group, unimod

N_TERMINUS, C_TERMINUS = "^", "$"
MAX_MODIFICATION_MASS = 20_000.0
# A search may allow the C-terminal label on each residue after which its enzyme cuts, wherever that stands.
CLEAVED_RESIDUES = "KRDE"
SAME_MASS = 0.0006  # Da; the error of a mass with three decimals


class PeptideError(ValueError):
    """A peptide string that cannot be read."""


class UnknownModificationError(PeptideError):
    """A name that stands for no known mass."""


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
_PLAIN = (
    *_COMMON_SITES,
    *("Methyl", "Dimethyl", "Trimethyl", "GG", "Carbamyl", "Guanidinyl", "Formyl", "Propionyl", "Succinyl"),
    *("Dioxidation", "Cation:Na", "HexNAc", "Hex", "Biotin", "TMT6plex", "TMTpro", "iTRAQ4plex", "mTRAQ"),
)
# A mass that is one of these plus 18O is read as two modifications, as K +32.040 is dimethyl plus two 18O.
# Other heavy labels are listed so that their masses are not split in that way.
_USUAL = (
    *_PLAIN,
    # The rare tags that Unimod lacks are left out: K +30.04 is more likely a dimethyl with one 18O.
    *(form.name for form in TAG_FORMS if "Formula:" not in form.name and form.sites != "P"),
    *("Label:15N(4)", "Dimethyl:2H(6)", "Acetyl:2H(3)", "Acetyl:13C(2)", "Methyl:2H(3)13C(1)"),
)
_STEP_OF_MTRAQ = "Label:13C(3)15N(1)"  # 0.0014 Da below two 18O
_ROUNDING = 0.007  # Da; the rounding error of a modification's or a residue's mass with two decimals
_ALIASES = {  # the short names of MaxQuant and MetaMorpheus
    "ox": "oxidation",
    "ac": "acetyl",
    "acetylation": "acetyl",
    "ph": "phospho",
    "phosphorylation": "phospho",
    "de": "deamidated",
    "deamidation": "deamidated",
    "cam": "carbamidomethyl",
    "glygly": "gg",
}
_PYRO_GLU = {"Q": "gln->pyro-glu", "E": "glu->pyro-glu"}  # elsewhere, "gl" is GlyGly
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
# Names of the C-terminal label: "18O", "O18 label", "2x18O", "18O(1)", or MaxQuant's first two letters.
_LABEL_NAME = re.compile(
    r"(?:label:?)?(1x|2x|single|double)?(?:\(?18\)?o?|o18)(?:\(?x?([12])\)?)?(?:label\w*)?(?:cterm\w*)?"
)
_O18_IN_FORMULA = re.compile(r"\[18O(\d*)\]")


@lru_cache(maxsize=4096)
def modification(text: str, sites: str) -> tuple[Group, ...]:
    """The modification that a text names at one of `sites`, followed by any 18O label that it includes."""
    written = text.split("|")[0].strip()
    key = written.lower()
    if alias := TAG_ALIASES.get(_SITE_SUFFIX.sub("", key)):
        return (named(alias),)
    if key != "18" and (mass := _MASS.fullmatch(key)):
        sign, digits, decimals = mass.groups()
        found = by_mass(float(sign + digits), sites, tolerance=max(0.002, 0.5 * 0.1 ** len(decimals or "")))
        if not sign and found[0].is_bare_mass and not tag_of_mass(found[0].mass, sites):
            raise PeptideError(f"[{text}] may be a mass change or a residue's whole mass; give it a sign")
        return found
    if key.startswith("formula:"):
        if not (group := formula_group(written[len("formula:") :])):
            raise PeptideError(f"'{written[8:]}' is not a formula; write it as [Formula:C2H3NO]")
        return _formula_apart(group, sites)
    key = key.removeprefix("u:")
    if heavy := _heavy_form(key):
        return (heavy,)
    key = _SITE_SUFFIX.sub("", key)
    if label := _LABEL_NAME.fullmatch(re.sub(r"[ _-]", "", key)):
        return (label_group(1 if label[1] in ("1x", "single") or label[2] == "1" else 2),)
    key = _PYRO_GLU.get(sites[:1], "gg") if key == "gl" else _ALIASES.get(key, key)
    if key in unimod():
        return (unimod()[key],)
    if "18O" in written and (group := formula_group(written)):
        return _formula_apart(group, sites)
    raise UnknownModificationError(
        f"the modification '{text}' is not in Unimod; write its Unimod name or its mass, as [+15.995]"
    )


def named(name: str) -> Group:
    """The modification of a name in Unimod, or of a formula such as `Formula:C2H4`."""
    formula = name.startswith("Formula:") and formula_group(name.removeprefix("Formula:"))
    return formula or unimod()[name.lower()]


def written_mass(text: str) -> float | None:
    """The number in a modification's text, or None if the text is a name or a formula."""
    found = _MASS.fullmatch(text.split("|")[0].strip().lower())
    return float(found[1] + found[2]) if found and text != "18" else None


def rounding_of(mass: float, beneath: float = 0.0) -> float:
    """The daltons by which a written mass may be off, if it shows fewer than three decimals. Otherwise 0.

    `beneath` is the mass of its residue or terminus, since an engine may have rounded the sum of the two.
    """
    for decimals, error in enumerate((0.5, 0.055, 0.0105)):  # some engines cut the last digits off
        if any(abs(round(own, decimals) - own) < 6e-5 for own in (mass, mass + beneath)):
            return error
    return 0.0


def tag_of_mass(mass: float, sites: str, error: float = 0.0) -> Group | None:
    """The common tag that may sit at one of `sites` and has this mass, to its last decimal or to `error`."""
    tags = [group for group, allowed in _tag_groups() if set(allowed) & set(sites)]
    nearest = min(tags, key=lambda group: abs(group.mass - mass), default=None)
    return nearest if nearest and abs(nearest.mass - mass) <= max(rounding_of(mass), error, 0.002) else None


@cache
def _tag_groups() -> list[tuple[Group, str]]:
    return [(named(form.name), form.sites) for form in TAG_FORMS]


def plain_modification(mass: float, tolerance: float) -> Group | None:
    """The usual modification of this mass, apart from the heavy forms of tags. None if there is none."""
    nearest = min(_known(_PLAIN), key=lambda group: abs(group.mass - mass))
    return nearest if abs(nearest.mass - mass) <= tolerance else None


@cache
def _known(names: tuple[str, ...]) -> list[Group]:
    """The modifications of these names, without any that an older copy of Unimod lacks."""
    return [named(name) for name in names if name.lower() in unimod()]


def label_group(atoms: int) -> Group:
    return named(f"Label:18O({atoms})")


def oxygen_atoms(mass: float, tolerance: float) -> int | None:
    """The number of 18O atoms, which may be 0, that make a molecule heavier by this mass; or None."""
    atoms = round(mass / O18_STEP)
    return atoms if atoms >= 0 and abs(mass - atoms * O18_STEP) < tolerance else None


def _heavy_form(key: str) -> Group | None:
    rest, marks = _HEAVY_MARK.subn(" ", key)
    name = _SITE_SUFFIX.sub("", rest).strip(" _-:+")
    formula = _HEAVY_FORMS.get(_ALIASES.get(name, name)) if marks and key not in unimod() else None
    return formula_group(formula) if formula else None


def _label_atoms(sites: str) -> tuple[int, ...]:
    """The numbers of 18O in a summed mass that can be the C-terminal label, and not a residue's own label."""
    return (1, 2) if sites[:1] in ("K", "R", C_TERMINUS) or sites in ("D$", "E$") else (2,)


def _formula_apart(group: Group, sites: str) -> tuple[Group, ...]:
    atoms = sum(int(count or 1) for count in _O18_IN_FORMULA.findall(group.name))
    if atoms in (1, 2) and abs(group.mass - atoms * O18_STEP) < 0.002:
        return (label_group(atoms),)
    if atoms in _label_atoms(sites):
        return (*by_mass(group.mass - atoms * O18_STEP, sites), label_group(atoms))
    return (group,)


@lru_cache(maxsize=4096)
def by_mass(mass: float, sites: str, tolerance: float = 0.002) -> tuple[Group, ...]:
    """The modification of this mass, by name if it is a common one, followed by any 18O label in the mass."""
    if not abs(mass) < MAX_MODIFICATION_MASS:
        raise PeptideError(f"a modification of {mass:g} Da is not plausible")
    for name, allowed in _COMMON_SITES.items():
        if set(allowed) & set(sites) and abs(named(name).mass - mass) <= tolerance:
            return (named(name),)
    if sites != C_TERMINUS and abs(named(_STEP_OF_MTRAQ).mass - mass) < SAME_MASS / 2:
        return (mass_group(mass),)
    for atoms in (1, 2):
        if abs(atoms * O18_STEP - mass) <= max(tolerance, _ROUNDING):
            return (label_group(atoms),)
    usual, atoms = nearest_usual(mass, (0, *_label_atoms(sites)))
    if atoms and abs(usual.mass + atoms * O18_STEP - mass) <= min(max(tolerance, 0.004), _ROUNDING):
        return (*by_mass(usual.mass, sites), label_group(atoms))
    return (mass_group(mass),)


def nearest_usual(mass: float, atoms: tuple[int, ...]) -> tuple[Group, int]:
    """The usual modification, and the number of 18O with it, whose sum is closest to this mass."""
    sums = ((group, count) for count in atoms for group in _known(_USUAL))
    return min(sums, key=lambda pair: abs(pair[0].mass + pair[1] * O18_STEP - mass))


def mass_group(mass: float) -> Group:
    """A modification known only by mass. Its formula is that of Unimod's oldest match, or averagine's."""
    groups, masses = _unimod_masses()
    close, name = np.flatnonzero(np.abs(masses - mass) < 0.001), f"{mass:+.4f}"
    if len(close):
        return groups[int(close[0])]._replace(name=name, mass=round(mass, 4))
    formula = np.sign(mass) * averagine_formula(np.array([abs(mass)]))[0]
    return Group(name, round(mass, 4), tuple(formula.tolist()))


@cache
def _unimod_masses() -> tuple[list[Group], NDArray[np.float64]]:
    groups = list(dict.fromkeys(unimod().values()))
    return groups, np.array([group.mass for group in groups])
