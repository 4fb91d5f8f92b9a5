"""Ridge logistic regression of any reward on named features, of which a rollout may lack some.

Rewards are scaled to [0, 1] by the lowest and highest seen, so a prediction stays between those.
"""

from collections.abc import Sequence

import numpy as np

from rredcot.credit.state import State

# By name, a number for each segment.
Features = dict[str, np.ndarray]

_MAX_SD = 4  # A feature far beyond what was fitted on must not decide alone.


def fit(
    names: Sequence[str],
    features: np.ndarray,
    rewards: np.ndarray,
    weights: np.ndarray,
    ridge: float,
) -> State:
    """`features` is (segments, names), with NaN for one that is missing."""
    from scipy.optimize import minimize
    from scipy.special import expit

    known = np.ma.masked_invalid(features.astype(float))
    found: State = {
        "names": list(names),
        "centre": known.mean(axis=0).filled(0),
        "spread": known.std(axis=0).filled(0),
        "lowest": float(rewards.min()),
        "range": float(np.ptp(rewards)),
    }
    inputs = _standardised(found, features)
    targets = (rewards - found["lowest"]) / (found["range"] or 1)

    def loss_and_gradient(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        logits = inputs @ coefficients
        loss = weights @ (np.logaddexp(0, logits) - targets * logits)
        gradient = inputs.T @ (weights * (expit(logits) - targets))
        penalised = np.append(coefficients[:-1], 0)  # On the intercept it would pull V towards ½.
        return loss + ridge * penalised @ penalised / 2, gradient + ridge * penalised

    best = minimize(loss_and_gradient, np.zeros(inputs.shape[1]), jac=True, method="L-BFGS-B")
    return found | {"coefficients": best.x}


def predict(fitted: State, features: Features) -> np.ndarray:
    from scipy.special import expit

    inputs = _standardised(fitted, as_matrix(features, fitted["names"]))
    return fitted["lowest"] + fitted["range"] * expit(inputs @ fitted["coefficients"])


def as_matrix(features: Features, names: Sequence[str]) -> np.ndarray:
    """Return (segments, names), with NaN for a feature that is missing."""
    missing = np.full(len(next(iter(features.values()))), np.nan, dtype=np.float32)
    return np.stack([features.get(name, missing) for name in names], axis=1)


def _standardised(fitted: State, features: np.ndarray) -> np.ndarray:
    """A feature that is missing, or has never varied, is at its mean. The last column is 1."""
    spread = np.where(fitted["spread"] > 1e-6, fitted["spread"], np.inf)
    scaled = np.nan_to_num((features - fitted["centre"]) / spread).clip(-_MAX_SD, _MAX_SD)
    return np.column_stack([scaled, np.ones(len(scaled))])
