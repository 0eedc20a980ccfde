"""The models by name, with the traits that the rest of the package asks about.

The command line's help imports this table, so it imports neither NumPy nor JAX.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple


class ModelTraits(NamedTuple):
    """What a model is and can do. Each `why_not_` is empty if the model can fit such labels."""

    module: str  # in `o18jax.models`; it has `fit(clusters, sites, settings)`
    method: str  # completes "Each ion was fitted by"; `[@key]` cites one of the report's sources
    calibrated: bool = False  # the module has `calibrate_runs`, whose result `fit` takes as well
    chain: bool = False  # a Markov-chain model, with a choice of noise laws and of free isotopic ratios
    sampled: bool = False  # its intervals come from posterior draws, so it has no bootstrap
    fits_spectra: bool = False  # it also gives a result for each single spectrum
    counts_unlabelled_heavy: bool = True  # `heavy` includes the heavy sample's molecules without any 18O
    takes_any_label: bool = False  # also those whose envelopes are learnt from the run, such as tags
    check_clusters: int = 20_000  # how many clusters `o18jax doctor` fits with it
    why_not_other_labels: str = ""  # any label but the C-terminal one
    why_not_shares: str = ""
    why_not_one_step: str = ""


_RATIO_OF_SAMPLES = "its random effect is a ratio of two samples, and this label gives a share of sites"

DEFAULT_MODEL = "robust"
MODELS = {
    "yao": ModelTraits(
        "yao",
        "subtraction of the overlapping natural isotope peaks",
        counts_unlabelled_heavy=False,
        why_not_other_labels=(
            "it reads peaks 0, 2 and 4 of the two C-terminal oxygens, and corrects for no impurity"
        ),
    ),
    "nnls": ModelTraits(
        "nnls",
        "non-negative least squares on each spectrum [@mason]",
        fits_spectra=True,
        takes_any_label=True,
    ),
    "bilinear": ModelTraits(
        "bilinear",
        "a bilinear model of the elution profile and the isotope pattern [@eckel]",
        takes_any_label=True,
    ),
    "markov": ModelTraits(
        "chain.markov",
        "a Markov-chain model of the oxygen exchange, by maximum likelihood [@zhu]",
        chain=True,
        check_clusters=2000,
    ),
    "mixed": ModelTraits(
        "chain.mixed",
        "a Markov-chain model of the oxygen exchange, with random effects [@zhu]",
        chain=True,
        fits_spectra=True,
        check_clusters=200,
        why_not_shares=_RATIO_OF_SAMPLES,
    ),
    "bayes": ModelTraits(
        "chain.bayes",
        "a Bayesian Markov-chain model of the oxygen exchange [@zhu]",
        chain=True,
        sampled=True,
        fits_spectra=True,
        check_clusters=20,
        why_not_shares=_RATIO_OF_SAMPLES,
        why_not_one_step="its priors are those of the exchange chain, and this label is made in one step",
    ),
    "robust": ModelTraits(
        "robust.model", "a regression that allows for interference", calibrated=True, takes_any_label=True
    ),
}
USUAL_MODELS = ("bilinear", DEFAULT_MODEL)  # `o18jax doctor` checks these unless it is told otherwise


def models_with(trait: Callable[[ModelTraits], bool], conjunction: str = "or") -> str:
    """The names of the models that have a trait, for a message: "markov, mixed or bayes"."""
    return in_words([name for name, traits in MODELS.items() if trait(traits)], conjunction)


def in_words(names: Sequence[str], conjunction: str = "or") -> str:
    """Names as they are listed in a sentence: "a, b or c"."""
    *others, last = names
    return f"{', '.join(others)} {conjunction} {last}" if others else last
