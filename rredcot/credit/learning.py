"""Showing a training batch to the estimator and the rule, once its credit has been assigned."""

from collections.abc import Sequence
from copy import deepcopy

from rredcot.credit.method import Method
from rredcot.credit.ranks import Ranks
from rredcot.credit.result import Credit
from rredcot.credit.state import CreditState, State, Stateful
from rredcot.errors import RredcotError


def learn(
    method: Method, state: CreditState, credits: Sequence[Credit], ranks: Ranks
) -> tuple[CreditState, dict[str, float]]:
    """Return the next state and the parts' own metrics. All ranks call this together."""
    if state.is_empty:
        return state, {}
    learnt = CreditState(
        _observe(method.estimator, state.estimator, credits, ranks),
        _observe(method.sigma, state.rule, credits, ranks),
    )
    # All ranks go on with the first's, read as from a checkpoint. So ranks cannot drift apart,
    # a resume is exact, and a state that cannot be saved shows at the first step.
    [data] = ranks.gather([learnt.to_bytes()] if ranks.index == 0 else [])
    state = CreditState.from_bytes(data)
    metrics = _metrics(method.estimator, state.estimator) | _metrics(method.sigma, state.rule)
    return state, metrics


def _observe(part: Stateful, state: State, credits: Sequence[Credit], ranks: Ranks) -> State:
    if state is None:
        return None
    batch = ranks.gather([part.summarise(credit) for credit in credits])
    learnt = part.observe(deepcopy(state), batch)
    if learnt is None:
        raise RredcotError(f"{type(part).__name__}.observe returned None. Return the next state.")
    return learnt


def _metrics(part: Stateful, state: State) -> dict[str, float]:
    if state is None:
        return {}
    return {f"credit/{name}": float(value) for name, value in part.metrics(state).items()}
