"""Where each arm puts its credit, on traces of the starting model whose slips are known."""

from itertools import islice, pairwise
from typing import Any

import numpy as np
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from experiments.study.sweeps import CONF as STUDY_CONF
from rredcot.config.schema import check
from rredcot.credit.estimators.base import Tools
from rredcot.credit.scoring.scorer import Scorer
from rredcot.credit.trace import Rollout, Trace
from rredcot.demo.sums import Problem, problems
from rredcot.rollout.engine import Request
from rredcot.rollout.transformers import TransformersEngine
from rredcot.run import CONF

TRACES = 200


def diagnose(task: str, arm: str, *overrides: str) -> dict[str, Any]:
    """Blame is the negative advantage of a wrong trace's tokens, with A = −1."""
    with initialize_config_dir(str(CONF), version_base="1.3"):
        choice = [f"hydra.searchpath=['{STUDY_CONF}']", f"+study={task}", f"+arm={arm}"]
        cfg = compose("config", [*choice, "output_dir=unused", *overrides])
    config = check(OmegaConf.to_container(cfg, resolve=True))
    chat, model, source = (
        config.model.chat(),
        config.model.load(),
        config.eval.benchmarks["held_out"],
    )
    engine = TransformersEngine(model, chat.eos_ids, 512)
    rows = type(source)(chains=source.chains, steps=source.steps, split="tune", limit=TRACES).load()
    requests = [Request(chat.prompt_ids(row.problem), 64, i) for i, row in enumerate(rows.kept)]
    sampled = dict(engine.stream(requests, config.model.sampling))
    traces = [
        Trace.read(Rollout(requests[i].prompt_ids, sampled[i].ids, row.answer, row.solutions), chat)
        for i, row in enumerate(rows.kept)
    ]
    estimates = config.method.estimate(
        traces, Scorer(model), Tools(model, chat, engine, max_tokens=64)
    )
    found = []
    asked = islice(problems(source.chains, source.steps, "tune"), TRACES)
    for problem, trace, estimate in zip(asked, traces, estimates, strict=True):
        lines = "".join(trace.pieces[: trace.thinking]).split()[2::3]
        regular = trace.thinking == 2 * len(lines) == 2 * len(problem.operands)
        if regular and all(map(str.isdigit, lines)):
            values = list(map(int, lines))
            right = str(values[problem.relevant[-1]]) == trace.rollout.answer
            credit = config.method.assign(trace, estimate, 1.0 if right else -1.0)
            by_line = credit.per_token()[: trace.thinking : 2]
            found.append(_measures(problem, values, by_line, right))
    names = dict.fromkeys(name for each in found for name in each)
    means = {name: np.nanmean([each.get(name, np.nan) for each in found]) for name in names}
    return {"task": task, "arm": arm, **{name: round(means[name], 3) for name in sorted(means)}}


def _measures(problem: Problem, values: list[int], advantage: np.ndarray, right: bool) -> dict:
    if right:
        return {"praise_on_top_line": advantage.max() / np.abs(advantage).sum()}
    relevant = list(problem.relevant)
    chain = pairwise([0, *(values[i] for i in relevant)])
    slips = [
        i
        for i, (before, after) in zip(relevant, chain, strict=True)
        if (before + problem.operands[i]) % 10 != after
    ]
    if not (blame := np.maximum(-advantage, 0)).any():
        return {}
    blame /= blame.sum()
    sound = [i for i in relevant if i not in slips]
    return {
        "blame_on_slips": blame[slips].sum(),
        "blame_on_sound_lines": blame[sound].sum(),
        "blame_on_other_chains": 1 - blame[relevant].sum(),
        # Among lines that tie for the most blame, the chance to pick the first slip.
        "finds_first_slip": np.isclose(blame[slips[0]], blame.max())
        / np.isclose(blame, blame.max()).sum(),
    }
