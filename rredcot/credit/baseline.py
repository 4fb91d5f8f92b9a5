"""A fitted baseline: each token's advantage is the reward minus V, the reward expected before it.

V is a small fit on the estimator's values and the siblings' rewards, from earlier batches. It knows
nothing of the token that it weighs or of any later one, so the gradient is unbiased however poor
the fit is. This is RUDDER's learnt decomposition, with the probes as its features.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean, median_low
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from rredcot.credit.rollout import Rollout
from rredcot.credit.sigma import Credit
from rredcot.credit.state import State, Stateful
from rredcot.settings import Count, Positive, settings

_SEGMENTS_KEPT = 16  # Of a rollout, for the fit. Neighbours say much the same.
# A reward is an outlier if it is this many times as far from the median as most others.
_OUTLIER_DISTANCE, _MOST = 10, 0.9
_MAX_SD = 4  # A feature far beyond what was fitted on must not decide alone.

# By name, a number for each segment.
Features = dict[str, np.ndarray]


class _Observed(NamedTuple):
    """A rollout as the fit sees it. `tokens` weighs each of the segments in `features`."""

    features: Features
    tokens: np.ndarray
    reward: float
    sibling_rewards: tuple[float, ...]


@settings
class Baseline(Stateful):
    """Advantage = R − V_t, with V_t = m + β·(fit_t − m) and m the siblings' mean reward.

    It takes the place of a σ rule, as `Method(sigma=Baseline())`.

    β is the least-squares weight of (fit − m) for predicting (R − m) on earlier batches, before
    they were fitted. It starts at 0, which is leave-one-out GRPO, and stays there while the fit is
    no help.
    A group with an outlying reward is left out of the fit and of β, so it disturbs only its step.

    Attributes:
        gae_lambda: Below 1, later values stand in for the reward. That lowers noise, and adds bias.
        memory: How many of the latest rollouts V is fitted on.
        ridge: The penalty on the fit's weights, in rollouts' worth of evidence.
        tie_margin: Where the siblings tie, V_t = m unless |V_t − m| ≥ `tie_margin` × the rewards'
            range. With rewards of 0 and 1, all siblings at 0 and a margin of 0.3, a V_t of 0.2
            becomes 0, and one of 0.4 stays. Most tied groups then have no advantage, and the
            update skips them as it does under GRPO.
    """

    gae_lambda: Annotated[float, Field(ge=0, le=1)] = 1.0
    memory: Count = 1024
    ridge: Positive = 10.0
    tie_margin: Annotated[float, Field(ge=0, le=1)] = 0.0

    # As in a `Rule`.
    causal: ClassVar[bool] = True
    acts_without_advantage: ClassVar[bool] = True

    @property
    def is_unbiased(self) -> bool:
        return self.gae_lambda == 1

    def rollout_advantage(self, rollout: Rollout, advantage: float, state: State) -> float:
        """Return R − m, which the tokens get if the rollout cannot be scored."""
        assert rollout.reward is not None
        return rollout.reward - _siblings_mean(rollout, state)

    def subtract(self, uniform: Credit, state: State) -> Credit:
        """Give each token of segment t the advantage R − V_t, or GAE's estimate of it.

        No δ is negligible here: a fallback for the whole trace would depend on its later tokens.
        """
        rollout, share, advantage = uniform.trace.rollout, uniform.share, uniform.advantage
        assert rollout.reward is not None
        values, _ = self._values(prefix_features(uniform), rollout, state)
        by_token = gae(values, rollout.reward, self.gae_lambda)
        if not np.isfinite(by_token).all():
            return replace(uniform, fallback="not_finite")
        # σ is only reported. Where A is 0, no σ describes the advantages.
        sigma = by_token * share / advantage if advantage else share
        details = uniform.estimate.details | {"expected_rewards": values.tolist()}
        estimate = replace(uniform.estimate, details=details)
        return replace(uniform, estimate=estimate, sigma=sigma, token_advantages=by_token)

    def _values(
        self, features: Features, rollout: Rollout | _Observed, state: State
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return V_t, and fit_t − m."""
        mean, fit = _siblings_mean(rollout, state), state["fit"]
        correction = np.zeros(len(features["begun"]))
        if fit:
            correction = predict_values(fit, _with_mean(features, mean)) - mean
        shift, siblings = state["blend"] * correction, rollout.sibling_rewards
        # Only the siblings' tie counts: using this rollout's own reward would bias the baseline.
        if fit and len(siblings) > 1 and len(set(siblings)) == 1:
            shift[np.abs(shift) < self.tie_margin * fit["range"]] = 0
        return mean + shift, correction

    def initial_state(self) -> State:
        """Return the state before any batch. Checkpoints hold these keys."""
        return {
            "names": [],  # Of the features.
            "segments": {},  # Those of the remembered rollouts, as columns.
            "errors": np.zeros((0, 4)),  # For each of those rollouts, the sums of `_errors`.
            "fit": None,
            "blend": 0.0,  # β
            "mean_reward": 0.0,
            "explained": 0.0,
        }

    def summarise(self, credit: Credit) -> _Observed | None:
        rollout, share = credit.trace.rollout, credit.share
        if credit.fallback or rollout.reward is None:
            return None
        kept = np.unique(np.linspace(0, len(share), _SEGMENTS_KEPT, endpoint=False, dtype=int))
        tokens = np.add.reduceat(share * credit.trace.own.sum(), kept)
        features = {name: values[kept] for name, values in prefix_features(credit).items()}
        return _Observed(features, tokens, rollout.reward, rollout.sibling_rewards)

    def observe(self, state: State, batch: Sequence[_Observed | None]) -> State:
        """Remember the batch, and fit V and β again on all remembered rollouts but outliers."""
        observed = [each for each in batch if each]
        if not observed:
            return state
        errors = np.vstack([state["errors"], *(self._errors(each, state) for each in observed)])
        errors = errors[-self.memory :]
        names, segments = _with_segments_of(observed, state, self.memory)
        rollout = len(errors) - 1 - segments["age"]  # Each segment's row in `errors`.
        tokens = np.bincount(rollout, segments["tokens"])
        rewards = np.empty(len(errors))
        rewards[rollout] = segments["reward"]

        cross, square, error_of_mean, error_of_value = errors.T
        limit = _outlier_limit(rewards)
        is_usual = np.abs(rewards - median_low(rewards)) <= limit
        # An outlier also moves its siblings' m, and any fit that was made before it stood out.
        in_fit = is_usual & (error_of_mean <= limit**2 * tokens)
        in_blend = in_fit & (square <= limit**2 * tokens)

        fit, explained = None, 0.0
        if in_fit.any():
            kept = {key: column[in_fit[rollout]] for key, column in segments.items()}
            weights = kept["tokens"] * in_fit.sum() / kept["tokens"].sum()
            fit = fit_values(names, kept["features"], kept["reward"], weights, self.ridge)
        if error_of_mean[in_fit].any():
            explained = float(1 - error_of_value[in_fit].sum() / error_of_mean[in_fit].sum())
        return {
            "names": names,
            "segments": segments,
            "errors": errors,
            "fit": fit,
            "blend": _blend(cross[in_blend], square[in_blend]) if in_blend.any() else 0.0,
            "mean_reward": float(np.average(rewards[is_usual], weights=tokens[is_usual])),
            "explained": explained,
        }

    def metrics(self, state: State) -> Mapping[str, float]:
        return {"explained": state["explained"], "baseline_weight": state["blend"]}

    def _errors(self, observed: _Observed, state: State) -> np.ndarray:
        """With r = R − m and g = fit − m, return Σrg, Σg², Σr² and Σ(R − V)² over the tokens."""
        values, g = self._values(observed.features, observed, state)
        r = np.full_like(g, observed.reward - _siblings_mean(observed, state))
        return np.array([r * g, g**2, r**2, (observed.reward - values) ** 2]) @ observed.tokens


def gae(values: np.ndarray, reward: float, gae_lambda: float) -> np.ndarray:
    """Return Σ_k λ^k·(V_{t+k+1} − V_{t+k}) for each segment, where the last V is the reward.

    >>> gae(np.array([0.5, 0.75]), reward=1.0, gae_lambda=1.0)
    array([0.5 , 0.25])
    """
    advantages = np.diff(np.append(values, reward))
    for t in reversed(range(len(advantages) - 1)):
        advantages[t] += gae_lambda * advantages[t + 1]
    return advantages


def prefix_features(credit: Credit) -> Features:
    """Return what is known before each segment: where it begins, and what the estimator says."""
    starts = np.array(credit.boundaries[:-1])
    turn_starts = [turn.start for turn in credit.trace.turns]
    features = {
        "begun": starts > 0,
        "tokens": starts,
        "log tokens": np.log1p(starts),
        "turns": np.searchsorted(turn_starts, starts, side="right"),
    }
    for name, term in credit.estimate.terms.items():
        earlier = np.append(0, term[:-1])
        features[f"{name}: sum"] = _squashed(np.cumsum(earlier))
        features[f"{name}: last"] = _squashed(earlier)
        features[f"{name}: worst"] = _squashed(np.minimum.accumulate(earlier))
    for name, values in credit.estimate.values.items():
        features[f"{name}: value"] = _squashed(values[:-1])
        features[f"{name}: probability"] = np.exp(np.minimum(values[:-1], 0))
    return {name: values.astype(np.float32) for name, values in features.items()}


def _squashed(values: np.ndarray) -> np.ndarray:
    """Compress long tails, such as those of log-probabilities, which would decide a linear fit."""
    return np.sign(values) * np.log1p(np.abs(values))


def _siblings_mean(rollout: Rollout | _Observed, state: State) -> float:
    """Return m. For a rollout with no sibling, it is the mean reward of earlier batches."""
    return mean_of(rollout.sibling_rewards) if rollout.sibling_rewards else state["mean_reward"]


def mean_of(rewards: Sequence[float]) -> float:
    """Return the mean, exactly so for equal rewards: rounding would give a tie an advantage."""
    return rewards[0] if len(set(rewards)) == 1 else fmean(rewards)


def _with_mean(features: Features, mean: float) -> Features:
    """Add m as a feature, also times the position: it predicts less as a rollout grows."""
    ones = np.ones_like(features["begun"])
    return features | {"siblings": mean * ones, "siblings, later": mean * features["log tokens"]}


def _outlier_limit(rewards: np.ndarray) -> float:
    """Return how far from the median a reward may be, and not be an outlier.

    Rewards at the median count as one, so that rare successes among many zeros are no outliers.

    >>> _outlier_limit(np.array([0] * 100 + [1, 1, -1e6]))
    10.0
    """
    distances = np.abs(rewards - median_low(rewards))
    distances = np.append(distances[distances > 0], 0)
    return float(_OUTLIER_DISTANCE * np.quantile(distances, _MOST, method="lower"))


def _blend(cross: np.ndarray, square: np.ndarray) -> float:
    """Return β: the least-squares weight Σrg / Σg², shrunk by the factor 1 − 1/t².

    t is Σrg in standard errors, so a fit that may have helped by chance gets no weight.
    """
    total, standard_error = cross.sum(), np.linalg.norm(cross - cross.mean())
    if total <= standard_error:
        return 0.0
    return float(min(total / square.sum() * (1 - (standard_error / total) ** 2), 1))


def _with_segments_of(
    observed: Sequence[_Observed], state: State, memory: int
) -> tuple[list[str], dict[str, np.ndarray]]:
    """Return the features' names, and the segments of the latest `memory` rollouts as columns."""
    features = [_with_mean(each.features, _siblings_mean(each, state)) for each in observed]
    names = list(dict.fromkeys([*state["names"], *(name for each in features for name in each)]))
    counts = [len(each.tokens) for each in observed]
    segments = {
        "features": np.vstack([_as_matrix(each, names) for each in features]),
        "tokens": np.concatenate([each.tokens for each in observed]),
        "reward": np.repeat([each.reward for each in observed], counts),
        "age": np.repeat(np.arange(len(observed))[::-1], counts),
    }
    if state["segments"]:
        old = dict(state["segments"])
        by_name = dict(zip(state["names"], old["features"].T, strict=True))
        old["features"], old["age"] = _as_matrix(by_name, names), old["age"] + len(counts)
        segments = {key: np.concatenate([old[key], segments[key]]) for key in segments}
    return names, {key: column[segments["age"] < memory] for key, column in segments.items()}


def fit_values(
    names: Sequence[str],
    features: np.ndarray,
    rewards: np.ndarray,
    weights: np.ndarray,
    ridge: float,
) -> State:
    """Fit a ridge logistic regression of the rewards on (segments, names) features.

    A missing feature is NaN. Rewards are scaled to [0, 1] by the lowest and the highest, so a
    prediction stays between those.
    """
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


def predict_values(fitted: State, features: Features) -> np.ndarray:
    """Return fit_t for each segment."""
    from scipy.special import expit

    inputs = _standardised(fitted, _as_matrix(features, fitted["names"]))
    return fitted["lowest"] + fitted["range"] * expit(inputs @ fitted["coefficients"])


def _as_matrix(features: Features, names: Sequence[str]) -> np.ndarray:
    """Return (segments, names), with NaN for a feature that is missing."""
    missing = np.full(len(next(iter(features.values()))), np.nan, dtype=np.float32)
    return np.stack([features.get(name, missing) for name in names], axis=1)


def _standardised(fitted: State, features: np.ndarray) -> np.ndarray:
    """Return z-scores and a last column of ones. A missing or constant feature gives 0."""
    spread = np.where(fitted["spread"] > 1e-6, fitted["spread"], np.inf)
    scaled = np.nan_to_num((features - fitted["centre"]) / spread).clip(-_MAX_SD, _MAX_SD)
    return np.column_stack([scaled, np.ones(len(scaled))])
