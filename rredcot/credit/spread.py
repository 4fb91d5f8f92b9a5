"""From the advantage of a segment to the advantage of each of its tokens."""

import numpy as np


def per_token(advantages: np.ndarray, share: np.ndarray, limit: float | None = None) -> np.ndarray:
    """Return A·σ_t·n / len_t for each segment, which is A wherever σ is uniform.

    With a `limit`, larger values are clipped and what they lose is spread evenly over the
    other tokens, so that the trace's total stays the same.
    """
    values = advantages / share
    if limit is None or np.abs(values).max() <= limit:
        return values
    from scipy.optimize import brentq

    def surplus(shift: float) -> float:
        return float(np.clip(values + shift, -limit, limit) @ share - advantages.sum())

    reach = float(np.abs(values).max()) + limit
    if surplus(-reach) * surplus(reach) >= 0:  # The total leaves no room: all tokens are equal.
        return np.full_like(values, advantages.sum())
    return np.clip(values + brentq(surplus, -reach, reach), -limit, limit)
