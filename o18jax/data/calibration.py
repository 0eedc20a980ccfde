"""What `robust` learns about a run. The defaults serve where there is too little to learn from.

Like `models/robust/priors.py`, they were set by hand on simulated runs. The field names are stored in files.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from o18jax.chemistry.elements import CARBON13
from o18jax.chemistry.envelope import Chemistry
from o18jax.chemistry.sites import Water
from o18jax.data.tables import Column

# Heights as multiples of the detection limit, at which the response curve may bend.
KNOTS = np.array([1.0, 2, 4, 8, 16, 32, 64, 128, 512, 2048, 16384])
TERMINI = 27  # the values of `terminus_numbers`
_STEPS = 512  # entries of `interpolate`'s table for each factor of e in height
# Normal components of the incorporation: centre and deviation as shares of the purity, and weight.
DEFAULT_PRIOR = np.array(
    [[0.2, 0.4, 0.58, 0.75, 0.91], [0.08, 0.08, 0.07, 0.07, 0.05], [0.01, 0.03, 0.08, 0.23, 0.65]]
)


def terminus_numbers(terminus: Column) -> Column:
    """Each C-terminal residue as a number: 1 to 26 for A to Z, and 0 where it is blocked or unknown."""
    return np.asarray(terminus.astype("U1").view(np.int32).clip(ord("A") - 1, ord("Z")) - (ord("A") - 1))


def interpolate(level: Column, knots: Column, values: Column) -> Column:
    """Interpolates linearly in log(level). It looks up a fine table, since a run has millions of heights."""
    steps = np.arange(_STEPS * np.log(knots[-1] / knots[0])) / _STEPS
    table = np.interp(steps, np.log(knots / knots[0]), values)
    place = _STEPS * np.log(np.fmax(level / knots[0], 1))
    return np.asarray(table.take((place + 0.5).astype(int), mode="clip"))


@dataclass(frozen=True)
class Calibration:
    response: Column = field(default_factory=lambda: np.ones(len(KNOTS)))  # measured over true, at KNOTS
    # The noise of one height: floor (in detection limits), shot and proportional terms (R2).
    noise: Column = field(default_factory=lambda: np.array([0.25, 0.15, 0.04]))
    # The relative errors that a whole ion chromatogram shares (R5): for any ion, and extra for a weak one.
    # Then the isotope pattern's: tilt per neutron, and a weak ion's extra tilt and excess two peaks up.
    trace_error: Column = field(default_factory=lambda: np.array([0.03, 0.2, 0.012, 0.03, 0.02]))
    crowding: float = 1.0  # the interference rate, as a multiple of the default
    mz_error: Column = field(default_factory=lambda: np.full(len(KNOTS), np.nan))  # ppm, at KNOTS
    prior: Column = field(default_factory=DEFAULT_PRIOR.copy)  # of the incorporation
    one_channel: Column = field(default_factory=lambda: np.array([0.05, 0.01]))  # light-only, heavy-only
    purity: float = np.nan  # given, or the upper edge of the incorporation
    o17: float = 0.0  # given, or learnt
    clusters: int = 0  # the number of training clusters
    defaults: tuple[str, ...] = ("response", "noise", "incorporation")  # what could not be learnt
    # The weights [terminus, component] that replace those of `prior`, for each C-terminal residue.
    terminus_weights: Column = field(default_factory=lambda: np.zeros((0, 0)))
    carbon13: float = CARBON13  # the share of 13C in the sample's carbon
    shared_mz_error: float = 1.0  # ppm: the m/z error that all centroids of one chromatogram share
    enrichment: float = np.nan  # of a tag: the chance that each of its heavy atoms is heavy
    conversion: float = np.nan  # of a metabolic label: the share of the prolines that came from arginine
    # Where all peptides exchange at the C-terminus: each unmodified one's key, reacted share and its error.
    exchange: Column = field(default_factory=lambda: np.zeros((0, 3)))

    def chemistry(self, water: Water) -> Chemistry:
        """How completely the run was labelled, with the typical value for what was not learnt."""
        learnt = {"enrichment": self.enrichment, "conversion": self.conversion}
        return Chemistry(water, **{name: value for name, value in learnt.items() if np.isfinite(value)})

    def marked_learnt(self, name: str) -> "Calibration":
        """A copy in which `name` is no longer listed in `defaults`."""
        return replace(self, defaults=tuple(other for other in self.defaults if other != name))

    def gain(self, relative_height: Column) -> Column:
        """The response (measured over true height) at true heights that are given in detection limits."""
        return interpolate(relative_height, KNOTS, self.response)

    def true_height(self, measured: Column, limit: Column) -> Column:
        """Measured heights corrected for the response. `limit` is their detection limit."""
        if (self.response == 1).all():
            return measured
        return np.asarray(measured / interpolate(measured / limit, KNOTS * self.response, self.response))

    def describe_label(self) -> list[str]:
        """The sentences on what was learnt of the label, if it has anything to learn."""
        lines = []
        if np.isfinite(self.enrichment):
            lines.append(f"The label's heavy atoms are {self.enrichment:.1%} enriched.")
        if np.isfinite(self.conversion):
            lines.append(
                f"Arginine was converted to proline in {self.conversion:.1%} of the heavy sample's prolines, "
                "and the ratios are corrected for it."
            )
        if len(self.exchange):
            lines.append(
                f"In {len(self.exchange):,} unmodified peptides, a median of "
                f"{np.median(self.exchange[:, 1]):.0%} of the C-terminal oxygens exchanged."
            )
        return lines

    def describe(self) -> list[str]:
        """The lines on this calibration in the report."""
        if not self.clusters and self.describe_label():  # of a model that learns nothing else
            return self.describe_label()
        floor, shot, share = self.noise
        weak = ", ".join(f"{self.gain(np.array(z)):.2f} at {z}" for z in (3, 10, 30, 100, 3000))
        centre, _, weight = self.prior
        water = f"purity {self.purity:.2f}, 17O {self.o17:.1%}"
        response = "linear" if (self.response == 1).all() else f"{weak} times the detection limit"
        labelling = f"mean incorporation {centre @ weight:.2f}, {water}"
        if "incorporation" in self.defaults:
            labelling = "taken to be mostly fast"
        lines = {
            "response": f"Response: {response}",
            "noise": f"Noise: floor {floor:.2f} detection limits, shot {shot:.2f}, proportional {share:.1%}",
            "incorporation": f"Labelling: {labelling}",
        }
        if "response" not in self.defaults:
            lines["isotopes"] = f"Isotopes: 13C {self.carbon13:.3%}"
        default = " (default: too little to learn from)"
        if self.describe_label():
            del lines["incorporation"]
        return [
            line + default * (name in self.defaults) for name, line in lines.items()
        ] + self.describe_label()
