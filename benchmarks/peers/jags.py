"""The Bayesian model with vague priors in JAGS, with the matrix exponential of its msm module."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from o18jax.chemistry.chain import transition_matrix
from o18jax.chemistry.sites import Water
from o18jax.engine.devices import full_precision

WATCHED = ("ratio", "ratio_sd", "exchange", "sigma", "power")
_MODEL = """
model {
  state <- mexp(rates * exchange)
  shift <- c(state[1, 1], state[1, 2], state[1, 3] + state[1, 4], state[1, 5], state[1, 6])
  for (j in 1:4) { padded[j] <- 0; padded[peaks + j] <- 0 }
  padded[5] <- 1
  for (j in 2:(peaks - 4)) { log_isotope[j] ~ dnorm(0, 0.01); padded[4 + j] <- exp(log_isotope[j]) }
  for (j in 1:peaks) { heavy[j] <- inprod(shift[c(5, 4, 3, 2, 1)], padded[j:(j + 4)]) }
  for (i in 1:spectra) {
    own_height[i] ~ dnorm(exp(log_height), height_precision)
    own_ratio[i] ~ dnorm(ratio, ratio_precision)
    for (j in 1:peaks) {
      mean[i, j] <- own_height[i] * (padded[4 + j] + own_ratio[i] * heavy[j])
      y[i, j] ~ dnorm(mean[i, j], precision * pow(mean[i, j]^2, -power))
    }
  }
  log_height ~ dnorm(0, 0.01); log_ratio ~ dnorm(0, 0.01)
  power ~ dnorm(0, 0.01); logit_exchange ~ dnorm(0, 0.25)
  precision ~ dgamma(0.001, 0.001); height_precision ~ dgamma(0.001, 0.001)
  ratio_precision ~ dgamma(0.001, 0.001)
  ratio <- exp(log_ratio); exchange <- 20 * ilogit(logit_exchange)
  sigma <- 1 / sqrt(precision); ratio_sd <- 1 / sqrt(ratio_precision)
}
"""


def sample(height: np.ndarray, pattern: np.ndarray, water: Water, draws: int) -> np.ndarray:
    """One chain [draw, watched quantity], started near the answer, after 1,000 steps of adaptation."""
    with full_precision():
        rates = np.array(transition_matrix(water)) - np.eye(6)
    light, ratio = height[:, 0], height[:, 4] / height[:, 0]
    data = {"y": height, "rates": rates, "spectra": len(height), "peaks": height.shape[1]}
    start = {"own_height": light, "own_ratio": ratio, "log_height": np.log(light.mean())}
    start |= {"log_ratio": np.log(ratio.mean()), "power": 0.5, "precision": 1.0, "logit_exchange": 0.0}
    start["log_isotope"] = np.r_[np.nan, np.log(pattern[1 : height.shape[1] - 4] / pattern[0])]
    script = [
        "load msm",
        'model in "model"',
        'data in "data"',
        "compile",
        'parameters in "start"',
        "initialize",
    ]
    script += ["adapt 1000", *(f"monitor {name}" for name in WATCHED), f"update {draws}", "coda *"]
    with tempfile.TemporaryDirectory() as folder:
        texts = {
            "model": _MODEL,
            "data": _dump(data),
            "start": _dump(start),
            "script": "\n".join(script) + "\n",
        }
        for name, text in texts.items():
            Path(folder, name).write_text(text)
        subprocess.run(["jags", "script"], cwd=folder, check=True, capture_output=True)
        return np.loadtxt(Path(folder, "CODAchain1.txt"))[:, 1].reshape(len(WATCHED), draws).T


def _dump(values: dict[str, object]) -> str:
    lines = []
    for name, value in values.items():
        text = f"c({', '.join(map(str, np.ravel(value, order='F').tolist())).replace('nan', 'NA')})"
        lines.append(
            f"{name} <- " + (f"structure({text}, .Dim=c{np.shape(value)})" if np.ndim(value) > 1 else text)
        )
    return "\n".join(lines) + "\n"
