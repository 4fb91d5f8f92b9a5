"""`analysis=gradient`, against gradients by autograd, and a run with the fitted baseline."""

import csv
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy.stats import spearmanr

from rredcot import Method, Rollout, redistribute
from rredcot.analysis import inner_products
from rredcot.analysis.drawing import dots_as_text, draw_panels
from rredcot.analysis.gradient import GradientStudy, compare, score
from rredcot.credit.estimators.base import Tools
from rredcot.credit.sigma import Additive, Bounded
from rredcot.credit.trace import Trace
from rredcot.files import Journal, write_jsonl
from rredcot.models.chat import Chat
from tests import tiny
from tests.cli.commands import ROWS, finish_forked, lines, summary, weights

CHAT = Chat(tiny.tokenizer())
EDGES = [[0, 3, 9, 12], [0, 7], [0, 1, 10]]


def traces():
    rng = np.random.default_rng(0)
    rollouts = [
        Rollout([5, 6, 7], rng.integers(10, 300, edges[-1]).tolist(), "5") for edges in EDGES
    ]
    rollouts[0] = Rollout(
        [5, 6, 7], rollouts[0].completion_ids, "5", mask=[1] * 5 + [0, 0] + [1] * 5
    )
    return [Trace.read(rollout, CHAT) for rollout in rollouts]


def by_autograd(model, rollouts, token_weights, temperature=1.0):
    """For each list of weights, the gradient of Σ w·log p for a map in front of the head."""
    head = model.get_output_embeddings()
    linear, seen, logps = torch.eye(head.weight.shape[1], requires_grad=True), [], []

    def mapped(module, inputs):
        seen.append(inputs[0][0, len(rollout.prompt_ids) - 1 : -1].detach())
        return inputs[0] @ linear.T

    with head.register_forward_pre_hook(mapped):
        for rollout in rollouts:
            prompt, ids = list(rollout.prompt_ids), list(rollout.completion_ids)
            logits = model(torch.tensor([prompt + ids])).logits[0, len(prompt) - 1 : -1]
            logps.append((logits / temperature).log_softmax(-1)[range(len(ids)), ids])
    size = torch.cat(seen).square().mean(0).sqrt()
    totals = [torch.cat(logps) @ torch.tensor(each, dtype=torch.float32) for each in token_weights]
    found = [torch.autograd.grad(total, linear, retain_graph=True)[0] / size for total in totals]
    return torch.stack(found).flatten(1).numpy()


@pytest.mark.parametrize("family", ["mistral", "gemma2", "granite", "lfm2", None])
def test_the_inner_products_are_those_of_autograd(family):
    model, read = tiny.family(family) if family else tiny.model(), traces()
    mask = np.concatenate([trace.loss_mask for trace in read])
    starts = np.cumsum([0, *(edges[-1] for edges in EDGES)])
    parts = [
        (s + a, s + b) for s, edges in zip(starts, EDGES, strict=False) for a, b in pairwise(edges)
    ]
    picks = [mask * (a <= np.arange(len(mask))) * (np.arange(len(mask)) < b) for a, b in parts]
    gradients = by_autograd(model, [trace.rollout for trace in read], picks, temperature=0.7)
    wanted = gradients @ gradients.T
    found = inner_products.for_head(model, read, EDGES, 0.7, budget=4)[0]
    # A constant factor cancels in every ratio.
    found, wanted = found / found.trace(), wanted / wanted.trace()
    assert found == pytest.approx(wanted, abs=1e-5)


def test_a_projection_keeps_lengths_within_a_bounded_memory(monkeypatch):
    model, read = tiny.model(hidden_size=256), traces()
    exact = inner_products.for_head(model, read, EDGES, 1.0, 64)[0]
    monkeypatch.setattr(inner_products, "MAX_NUMBERS", 6 * 100**2)
    projected = inner_products.for_head(model, read, EDGES, 1.0, 64)[0]
    lengths = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    assert 1e-3 < np.abs((projected - exact) / lengths).max() < 0.3


def test_a_problem_whose_rewards_tie_is_scored_only_for_a_rule_that_can_use_it(tmp_path):
    tools, journal = Tools(tiny.model(), CHAT), Journal(tmp_path / "problem.jsonl")
    tied = [Trace.read(replace(each.rollout, reward=1.0), CHAT) for each in traces()[1:]]
    for rule, fallback in (Bounded(), "zero_advantage"), (Additive(), None):
        estimates = score(tied, Method(sigma=rule), tools, journal).estimates
        assert [(each.fallback, bool(each.terms)) for each in estimates] == [
            (fallback, not fallback)
        ] * 2


PARITY = "def parity(completion_ids):\n    return [ids[0] % 2 for ids in completion_ids]\n"


@pytest.fixture
def study(local, tmp_path):
    (tmp_path / "by_parity.py").write_text(PARITY)
    write_jsonl(tmp_path / "asked.jsonl", [row | {"completion": None} for row in ROWS[:3]])
    return [
        *(*local, "task=analysis", "analysis=gradient", "trainer.max_completion_length=9"),
        *("reward=custom", "reward._target_=by_parity.parity", "segmenter=fixed", "segmenter.k=3"),
        *(
            "analysis.rollouts=7",
            "analysis.scored=4",
            "analysis.group_size=3",
            "dataset.path=asked.jsonl",
        ),
    ]


def table(run):
    with (run / "results.csv").open(encoding="utf-8") as file:
        return {row["method"]: row for row in csv.DictReader(file)}


def test_noise_and_signal_are_those_of_whole_gradients_and_a_further_rule_needs_no_pass(
    cli, study, model_folder, tmp_path, monkeypatch, capsys
):
    from rredcot.cli.config import check
    from rredcot.rollout.engine import Request, stable_seed
    from rredcot.rollout.transformers import TransformersEngine
    from rredcot.runs.migrations import stored_config

    run = cli(*study)
    assert "this study cannot tell" in capsys.readouterr().out
    assert (run / "figure.png").exists()
    config = check(stored_config(run))
    model, chat, sums = config.model.load(), config.model.chat(), np.zeros((2, 2))
    for row in config.dataset.load().kept:
        seeds = [stable_seed(0, f"{row.id}/{k + 1}") for k in range(7)]
        requests = [Request(chat.prompt_ids(row), 9, seed) for seed in seeds]
        done = dict(TransformersEngine(model, chat.eos_ids).stream(requests, config.model.sampling))
        rollouts = [
            Rollout(chat.prompt_ids(row), done[k].ids, row.answer, row.solutions) for k in range(7)
        ]
        rewards = np.array([rollout.completion_ids[0] % 2 for rollout in rollouts], dtype=float)
        lengths = [len(rollout.completion_ids) for rollout in rollouts]
        for group in map(list, combinations(range(4), 3)):
            inside = np.isin(range(7), group)
            grpo = np.where(inside, rewards - (rewards[inside].sum() - rewards) / 2, 0)
            rest = np.where(inside, 0, rewards - (rewards[~inside].sum() - rewards) / 3)
            method = Method(segmenter=config.segmenter)
            ours = np.concatenate(
                redistribute(model, chat, rollouts, grpo, method=method).advantages
            )
            token_weights = [ours, np.repeat(grpo, lengths), np.repeat(rest, lengths)]
            *gradients, direction = by_autograd(model, rollouts, token_weights)
            sums += [[each @ each, each @ direction] for each in gradients]
    found = table(run)["reference_neutral + l1_conserving"]
    assert float(found["noise"]) == pytest.approx(sums[0, 0] / sums[1, 0], rel=1e-3)
    assert sums[1, 1] > 0
    assert float(found["signal"]) == pytest.approx(sums[0, 1] / sums[1, 1], rel=1e-2)
    assert table(run)["baseline_alone"]["signal"] == "1.0"

    monkeypatch.setattr(type(model), "forward", None)
    uniform = table(cli(*study, "sigma=centered", "sigma.strength=0", output="uniform"))
    row = uniform["reference_neutral + centered"]
    assert [float(row[name]) for name in ("noise", "signal", "worth")] == pytest.approx([1, 1, 1])


@pytest.mark.parametrize(
    ("grpo_signals", "shown", "said"),
    [([1, 3], "0.50", "worth is 0.12"), ([-2, 3], "unknown", "worth is unknown")],
)
def test_a_biased_rules_signal_is_shown_only_if_grpos_own_is_clear_of_zero(
    grpo_signals, shown, said
):
    grpo = np.column_stack([np.ones(10), grpo_signals * 5])
    rows = [{"method": "ours"} | compare(Method(), grpo * [2, 0.5], grpo, cost=1.0, mixed=10)]
    noise, signal, *_ = dots_as_text(GradientStudy.panels, pd.DataFrame(rows)).values()
    assert [noise["ours"], signal["ours"]] == ["2.00", shown]
    assert said in GradientStudy().conclusions(rows)[0]


def test_the_figure_has_no_dot_for_a_ratio_without_bounds():
    grpo, figure = np.column_stack([np.ones(10), [-2, 3] * 5]), Figure()
    row = {"method": "ours"} | compare(Method(), grpo * [2, 0.5], grpo, cost=6.0, mixed=10)
    draw_panels(figure, GradientStudy.panels, pd.DataFrame([row]))
    dots = [
        [line.get_xdata()[0] for line in axes.lines if line.get_marker() == "o"]
        for axes in figure.axes
    ]
    assert dots == [[2], [], [], [6]]  # Noise, signal, worth and time.


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["analysis.scored=2"], "group_size ≤ scored"),
        (["model.sampling.temperature=0"], "Greedy rollouts are all alike"),
        (["reward._target_=rredcot.grading.rewards.Verifier"], "GRPO has no gradient"),
    ],
)
def test_a_study_that_could_say_nothing_is_refused(cli, study, overrides, message):
    with pytest.raises(SystemExit, match=message):
        cli(*study, *overrides)


@pytest.mark.full
def test_with_tools_the_cheap_gradient_ranks_noise_as_the_whole_one_does(cli):
    """The model is seldom right, so fewer rollouts can leave too few groups with mixed rewards."""
    command = ["+experiment=demo_tools", "task=analysis", "analysis=gradient", "dataset.limit=16"]
    command += ["analysis.rollouts=8", "analysis.scored=8", "sigma=l1_conserving"]
    for rule in "L1", "Bounded":
        command += [f"analysis.others.{rule}._target_=rredcot.Method"]
        command += [f"analysis.others.{rule}.segmenter=${{segmenter}}"]
        command += [f"analysis.others.{rule}.sigma._target_=rredcot.credit.sigma.{rule}"]
    noise = {}
    for parameters in "head", "all":
        run = cli(*command, f"analysis.parameters={parameters}", output=parameters)
        noise[parameters] = [row["noise"] for row in summary(run)["results"]]
    assert spearmanr(noise["head"], noise["all"]).statistic >= 0.8


@pytest.mark.full
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_run_with_the_baseline_resumes_to_an_unbroken_runs_weights(cli, local, tmp_path, ranks):
    command = [*local, "reward=probability", "sigma=baseline", "segmenter=fixed", "segmenter.k=3"]
    command += [
        "objective=dr_grpo",
        "logger=none",
        "trainer.max_completion_length=8",
        "resume=true",
    ]
    # On two ranks, one of the groups of a step is split between them.
    command += ["trainer.num_generations=2", f"trainer.per_device_train_batch_size={18 // ranks}"]
    command += ["trainer.learning_rate=1e-3"]

    def train(steps, folder):
        arguments = [*command, f"trainer.max_steps={steps}"]
        if ranks == 1:
            return cli(*arguments, output=folder)
        finish_forked(*arguments, f"output_dir={folder}", ranks=ranks)
        return tmp_path / folder

    unbroken = train(5, "unbroken")
    train(3, "stopped")
    stopped = train(5, "stopped")
    assert weights(stopped / "final").equal(weights(unbroken / "final"))
    steps = lines(stopped / "metrics.jsonl")
    assert steps[2]["credit/baseline_weight"] > 0  # So the state matters after the stop.
    assert "credit/explained" in (stopped / "report.html").read_text(encoding="utf-8")
