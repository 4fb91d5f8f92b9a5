"""Forwards to `CreditAssigner`, for tasks/credit.py."""

from collections.abc import Sequence

from rredcot.credit.assigner import CreditAssigner
from rredcot.credit.estimators.base import Tools
from rredcot.credit.method import Method
from rredcot.credit.result import Credit
from rredcot.credit.trace import Trace


def credit_traces(
    traces: Sequence[Trace], advantages: Sequence[float], method: Method, tools: Tools
) -> list[Credit]:
    return CreditAssigner(method).assign(traces, advantages, tools)
