"""What the gradient study takes from the model, saved for each problem so that it is done once."""

import hashlib
import inspect
import io
import json
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rredcot.credit.assigner import CreditAssigner
from rredcot.credit.estimators.base import Estimate, Tools
from rredcot.credit.method import Method
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.files import read_json, write_bytes, write_json


class Scored(NamedTuple):
    """A problem's rollouts as one method has cut and estimated them, and how long that took."""

    traces: list[ScoredTrace]
    estimates: list[Estimate]
    seconds: float


class Gradients(NamedTuple):
    """The `edges` of each rollout's parts, the parts' inner products, and the passes' seconds."""

    edges: list[list[int]]
    matrix: np.ndarray
    seconds: float


@dataclass(frozen=True)
class GradientStore:
    """Saves scores and gradients under `folder`. `identity` names the model's weights."""

    folder: Path
    identity: str
    tools: Tools

    def scored(self, traces: Sequence[Trace], method: Method) -> Scored:
        """Return one problem's traces as `method` cuts and estimates them.

        The rule is no part of the key, so another rule finds the same scores.
        Where all rewards are equal, a rule that only shares A has nothing to score.
        """
        skipped = method.skip_reason(np.ptp([trace.rollout.reward or 0.0 for trace in traces]))
        parts = [_cache_key(method.estimator), _cache_key(method.segmenter), method.causal]
        given = [(t.rollout.answers, t.rollout.solutions, t.rollout.reward) for t in traces]
        cues = self.tools.chat.cues
        path = self._path("scores", traces, parts, given, cues, skipped).with_suffix(".json")
        if not path.exists():
            began = time.perf_counter()
            ones = [1.0] * len(traces)
            credits = CreditAssigner(method).assign(
                traces, ones, self.tools, excluded=[skipped] * len(traces), score_ties=True
            )
            lines = [_to_json(credit.boundaries, credit.estimate) for credit in credits]
            write_json(path, {"lines": lines, "seconds": time.perf_counter() - began})
        stored = read_json(path)
        read = [trace.as_causal() if method.causal else trace for trace in traces]
        cut = [t.cut_at(line["boundaries"]) for t, line in zip(read, stored["lines"], strict=True)]
        estimates = list(map(_from_json, stored["lines"]))
        return Scored([trace.with_scores({}) for trace in cut], estimates, stored["seconds"])

    def gradients(
        self, traces: Sequence[Trace], edges: list[set[int]], parameters: str, budget: int
    ) -> Gradients:
        """Return the inner products of one problem's parts, which have at least these `edges`."""
        from rredcot.analysis import inner_products  # It imports torch.

        temperature = self.tools.sampling.temperature
        path = self._path("gradients", traces, parameters, temperature).with_suffix(".npz")
        if path.exists():
            with np.load(path) as file:
                saved = Gradients(json.loads(str(file["edges"])), file["matrix"], file["seconds"])
            if all(wanted <= set(have) for wanted, have in zip(edges, saved.edges, strict=True)):
                return saved._replace(seconds=float(saved.seconds))
            edges = [wanted | set(have) for wanted, have in zip(edges, saved.edges, strict=True)]
        ordered = [sorted(map(int, each)) for each in edges]
        compute = (
            inner_products.for_head if parameters == "head" else inner_products.for_all_weights
        )
        matrix, seconds = compute(self.tools.model, traces, ordered, temperature, budget)
        buffer = io.BytesIO()
        np.savez(buffer, edges=json.dumps(ordered), matrix=matrix, seconds=seconds)
        write_bytes(path, buffer.getvalue())
        return Gradients(ordered, matrix, seconds)

    def _path(self, kind: str, traces: Sequence[Trace], *more: object) -> Path:
        digest = hashlib.sha256(repr((self.identity, more)).encode())
        for trace in traces:
            ids = [*trace.rollout.prompt_ids, -1, *trace.rollout.completion_ids, -1]
            digest.update(np.array(ids, dtype="<i8").tobytes() + trace.loss_mask.tobytes())
        (self.folder / kind).mkdir(parents=True, exist_ok=True)
        return self.folder / kind / digest.hexdigest()[:24]


def _cache_key(part: object) -> tuple[str, str]:
    """Return the settings and the source, so that editing an estimator outdates its scores."""
    source = ""
    with suppress(OSError, TypeError):
        source = inspect.getsource(type(part))
    return f"{type(part).__qualname__}{sorted(vars(part).items())}", source


def _to_json(boundaries: list[int], estimate: Estimate) -> dict[str, object]:
    return {
        "boundaries": boundaries,
        "terms": {name: np.asarray(each).tolist() for name, each in estimate.terms.items()},
        "values": {name: np.asarray(each).tolist() for name, each in estimate.values.items()},
        "fallback": estimate.fallback,
        "noise": estimate.noise,
    }


def _from_json(line: dict) -> Estimate:
    terms, values = (
        {name: np.array(each, dtype=float) for name, each in line[key].items()}
        for key in ("terms", "values")
    )
    return Estimate(terms, values, fallback=line["fallback"], noise=line["noise"])
