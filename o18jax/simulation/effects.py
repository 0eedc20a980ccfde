"""Faults of real runs that a simulation has only if they are asked for."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from o18jax.data.settings import check_choice
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture

Setup = tuple[Mixture, Instrument]

EFFECTS: dict[str, Callable[[Mixture, Instrument], Setup]] = {
    "saturation": lambda mixture, instrument: (mixture, replace(instrument, ceiling=100)),
    "mass-jump": lambda mixture, instrument: (mixture, replace(instrument, mass_jump=12)),
    "faims": lambda mixture, instrument: (replace(mixture, voltages=(-45.0, -65.0)), instrument),
    "second-peaks": lambda mixture, instrument: (replace(mixture, second_peaks=0.15), instrument),
    "isomer-names": lambda mixture, instrument: (replace(mixture, renamed=0.15), instrument),
    "no-times": lambda mixture, instrument: (replace(mixture, timed=False), instrument),
}


def with_effects(mixture: Mixture, instrument: Instrument, names: Iterable[str]) -> Setup:
    for name in names:
        check_choice("effect", name, EFFECTS)
        mixture, instrument = EFFECTS[name](mixture, instrument)
    return mixture, instrument
