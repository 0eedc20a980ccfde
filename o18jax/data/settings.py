"""What the user chose. Each field is a keyword in Python and a flag on the command line."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Self

from o18jax.chemistry.label import DEFAULT_LABEL, ENZYMES, Label
from o18jax.chemistry.sites import Water
from o18jax.data.errors import InputError, KeywordError
from o18jax.data.labelling import checked_label
from o18jax.model_table import DEFAULT_MODEL, MODELS, ModelTraits, models_with


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    model: str = DEFAULT_MODEL
    purity: float | None = None
    o17: float = 0.0
    isotopes: str | None = None
    enzyme: str = "trypsin"
    fitness_check: bool = True
    chain: str = "closed"
    noise: str = "heteroscedastic"
    effects: str = "random"
    prior: str = "informative"
    keep_draws: bool = False
    bootstrap: int = 0
    seed: int = 0
    device: str = "auto"
    label: str = DEFAULT_LABEL

    def __post_init__(self) -> None:
        check_choice("model", self.model, MODELS)
        object.__setattr__(self, "label", checked_label(self.label).name)
        check_choice("enzyme", self.enzyme, ENZYMES)
        check_choice("chain", self.chain, ("closed", "expm"))
        check_choice("noise", self.noise, ("heteroscedastic", "homoscedastic"))
        check_choice("effects", self.effects, ("random", "fixed"))
        check_choice("prior", self.prior, ("informative", "vague"))
        check_choice("device", self.device, ("auto", "cpu", "gpu"))
        checked_water(self.purity, self.o17)
        check_count("seed", self.seed, 0, 2**32 - 1)
        if self.bootstrap != 0:
            check_count("bootstrap", self.bootstrap, 20, 10**7)
        if self.bootstrap and self.traits.sampled:
            raise InputError(f"{self.model} takes its intervals from the posterior: leave out bootstrap.")
        if self.keep_draws and not self.traits.sampled and not 0 < self.bootstrap <= 10_000:
            sampled = models_with(lambda model: model.sampled)
            raise InputError(
                f"keep_draws needs the model {sampled}, or a bootstrap of at most 10,000 replicates."
            )
        if self.isotopes is None:
            # A shift by one 18O is too like the natural pattern for free ratios to tell the two apart.
            free = self.traits.chain and not self.labelling.residues
            object.__setattr__(self, "isotopes", "free" if free else "sequence")
        check_choice("isotopes", self.isotopes, ("sequence", "averagine", "poisson", "free"))
        if self.isotopes == "free" and not self.traits.chain:
            chain = models_with(lambda model: model.chain)
            raise InputError(f"{self.model} cannot fit free isotopes: choose {chain}.")
        self._check_label()

    def _check_label(self) -> None:
        label = self.labelling
        if reason := _why_not(self.traits, label):
            able = models_with(lambda model: not _why_not(model, label))
            raise InputError(f"{self.model} cannot fit the label {label.name}: {reason}. Choose {able}.")
        if self.chain == "expm" and label.name != DEFAULT_LABEL:
            raise InputError(
                f"the chain expm is that of the C-terminus alone: leave it out for {label.name}."
            )
        if self.o17 and not label.uses_18o:
            raise InputError(
                f"o17 describes 18O water, which the label {label.name} does not use. Leave it out."
            )
        check_purity_given(label, self.purity)

    @property
    def traits(self) -> ModelTraits:
        return MODELS[self.model]

    @property
    def labelling(self) -> Label:
        return checked_label(self.label)

    @property
    def water(self) -> Water:
        return checked_water(self.purity, self.o17)


@dataclass(frozen=True, kw_only=True)
class ExtractSettings:
    replicates: bool = False
    tolerance: float | None = None  # ppm
    peak_detection: bool = True
    boundaries: bool = True
    max_q: float | None = None
    discover: bool = False  # also with identifications
    vary_sulphur: bool = False
    purity: float | None = None  # for discovery
    device: str = "auto"
    label: str = DEFAULT_LABEL
    neighbours: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "label", checked_label(self.label).name)
        if self.tolerance is not None:
            check_range("tolerance", self.tolerance, 0, 300, "It is in ppm; leave it out to have it learnt.")
        if self.max_q is not None:
            check_range("max_q", self.max_q, 0, 1, "Write 1% as 0.01.")
        check_choice("device", self.device, ("auto", "cpu", "gpu"))
        checked_water(self.purity, 0.0)
        if (self.discover or self.replicates) and (reason := self.labelling.why_not_mass_alone()):
            flag = "--discover" if self.discover else "--replicates"
            raise InputError(f"the label {self.label} cannot be used with {flag}: {reason}.")

    def for_fitting(self, fitting: FitSettings) -> Self:
        """A copy with the purity, device and label of the fit, which a command shares between its steps."""
        return replace(self, purity=fitting.purity, device=fitting.device, label=fitting.label)

    @property
    def labelling(self) -> Label:
        return checked_label(self.label)


def settings_from(keywords: Mapping[str, Any], *kinds: Any) -> list[Any]:
    """One object of each class in `kinds`, made from the keywords that are its fields."""
    names = [{field.name for field in fields(kind)} for kind in kinds]
    if unknown := sorted(set(keywords).difference(*names)):
        raise KeywordError(
            f"there is no keyword {unknown[0]}: choose from {', '.join(sorted(set().union(*names)))}."
        )
    return [
        kind(**{name: keywords[name] for name in own & set(keywords)})
        for kind, own in zip(kinds, names, strict=True)
    ]


def _why_not(model: ModelTraits, label: Label) -> str:
    """The reason why a model cannot fit a label, or an empty string if it can."""
    if model.why_not_other_labels and label.name != DEFAULT_LABEL:
        return model.why_not_other_labels
    if label.is_learnt and not model.takes_any_label:
        return "it is a model of the exchange of 18O, with a light form that has none"
    if model.why_not_shares and label.readout.is_share:
        return model.why_not_shares
    return model.why_not_one_step if label.residues else ""


def check_purity_given(label: Label, purity: float | None) -> None:
    """Refuses a label that lacks the purity that it needs, or has one that it would ignore."""
    if purity is not None and (reason := label.why_not_purity()):
        raise InputError(f"the label {label.name} takes no --purity: {reason}. Leave it out.")
    if label.residues and purity is None:
        raise InputError(
            f"the label {label.name} needs --purity, the reagent's share of 18O: it is made in one step, so "
            "a mixture cannot tell impurity from the light form. Measure it on a fully labelled control with "
            f"`o18jax purity control.mzML --ids control.tsv --label {label.name}`."
        )


def checked_water(purity: float | None, o17: float) -> Water:
    """The labelling water's isotopes. Without a purity, all that is not 17O is taken to be 18O."""
    if purity is not None:
        check_range("purity", purity, 0, 1, "It is the water's share of 18O: write 95% as 0.95.")
    if o17 != 0:
        check_range("o17", o17, 0, 0.5, "It is the water's share of 17O: write 1% as 0.01.")
    if purity is not None and purity + o17 > 1 + 1e-12:
        raise InputError(f"purity {purity} and o17 {o17} add up to more than 1: lower one of them.")
    return Water(o18=float(1 - o17 if purity is None else purity), o17=float(o17))


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}: choose from {', '.join(choices)}.")


def check_range(name: str, value: object, above: float, most: float, advice: str) -> None:
    if not (isinstance(value, Real) and above < float(value) <= most):
        raise InputError(f"{name} must lie in ({above:g}, {most:g}], not {value!r}. {advice}")


def check_count(name: str, value: object, least: int, most: int) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
