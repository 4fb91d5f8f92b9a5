"""Generate, grade and save the samples that a file still lacks, then score them all."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field
from tqdm import tqdm

from rredcot.data.rows import Row, Source
from rredcot.data.sources import Preset
from rredcot.environments.environment import Environment
from rredcot.environments.episodes import Episode, Start, play
from rredcot.errors import RredcotError
from rredcot.evaluation.scores import Scores, read_samples, sample_key, score, too_many_ungraded
from rredcot.files import Journal, write_jsonl
from rredcot.grading.calling import Reward
from rredcot.grading.extract import Extraction
from rredcot.grading.grader import Grader
from rredcot.grading.math_verify import MathVerify
from rredcot.grading.rewards import Sum, VerifiedReward, Verifier, judge_of, reward_of
from rredcot.grading.verifier import BaseVerifier, Verdict
from rredcot.models.chat import Chat
from rredcot.models.thinking import standard
from rredcot.rollout.engine import Engine, Sampling, stable_seed
from rredcot.settings import Count, settings

GREEDY_SAMPLES = "greedy.jsonl"
_VERIFIERS = {"strict": Grader, "math_verify": MathVerify}
_STORED_OF_EPISODE = ("messages", "completion_ids", "mask", "reset_text", "calls", "failed_calls")

# The user's reward for a row's episode.
Rate = Callable[[Row, Episode], float | None]
# The row of each sample to draw, by (benchmark, question id, sample index).
Plan = dict[tuple[str, str, int], Row]


@settings
class Evaluation:
    """What the `eval` group points at.

    `every` is in training steps, or below 1 a share of them; 0 is only before and after. With
    `curve`, those evaluations are of that many questions of the largest benchmark, sampled once.
    `verifiers` are reported beside the run's own. The evaluation stops if more than the share
    `max_ungraded` of a benchmark's samples get no verdict.
    """

    benchmarks: dict[str, Source]
    limit: Count | None = None
    samples: Count = 1
    k: list[Count] | None = None
    max_tokens: Count
    sampling: Sampling = field(default_factory=Sampling)
    greedy: bool = False
    before: bool = True
    every: Annotated[int, Field(ge=0)] | Annotated[float, Field(gt=0, lt=1)] = 0
    curve: Count | None = None
    max_ungraded: Annotated[float, Field(ge=0, le=1)] = 0.05
    extraction: Extraction = "strict"
    by: Literal["auto", "verifier", "reward"] = "auto"
    pass_reward: float = 1.0
    verifiers: tuple[Literal["strict", "math_verify"], ...] = ()

    def __post_init__(self) -> None:
        if not self.benchmarks:
            raise RredcotError("eval.benchmarks is empty. Choose some, such as eval=math500.")
        if any(k > self.samples for k in self.ks):
            raise RredcotError(
                f"pass@{self.ks[-1]} needs as many samples a question, but eval.samples is "
                f"{self.samples}. Raise eval.samples or lower eval.k."
            )

    @property
    def ks(self) -> list[int]:
        return sorted({1, self.samples} if self.k is None else set(self.k))

    def steps_between(self, max_steps: int) -> range:
        """Return the steps, short of the last, after which a run of that length is evaluated."""
        every = int(self.every if self.every >= 1 else self.every * max_steps)
        return range(every, max_steps, every) if every else range(0)

    def reward_for(
        self, name: str, rows: Sequence[Row], reward: Reward, verifier: BaseVerifier
    ) -> Reward | None:
        """Return what rates a benchmark in a run with this `reward`, or None for the `verifier`.

        A run is evaluated by what it is trained on, but for the published maths benchmarks.
        """
        source = self.benchmarks[name]
        takes_verifier = self.by == "verifier" or isinstance(source, Preset)
        is_verified = takes_verifier and all(row.answer for row in rows)
        if self.by == "reward":
            return reward_of(source, reward)
        is_own = all(Sum.of(reward).is_own) and all(Sum.of(reward_of(source, reward)).is_own)
        if is_own and not is_verified:
            return reward_of(source, reward)
        judge = judge_of(source, Verifier(verifier=verifier))
        if not isinstance(judge, VerifiedReward):
            return judge
        # Of a reward such as open-rs's, only the verdict counts.
        return None if judge.verifier in (None, verifier) else Verifier(verifier=judge.verifier)

    def single_sample(self) -> Self:
        """Return the cheapest form: one sample a question, and one verifier."""
        return replace(self, samples=1, k=None, greedy=False, verifiers=())


@dataclass(frozen=True)
class Evaluator:
    """A model to sample from, and what grades its rollouts.

    `rate_of` returns the `rate` of one benchmark of an evaluation, by its name and its rows.
    """

    engine: Engine
    chat: Chat
    verifier: BaseVerifier
    rate: Rate | None = None
    environment: Environment | None = None
    rate_of: Callable[[Evaluation, str, Sequence[Row]], Rate | None] | None = None

    def graded_rollouts(
        self,
        starts: Sequence[Start],
        sampling: Sampling,
        max_tokens: int,
        extraction: Extraction = "strict",
        pass_reward: float = 1.0,
    ) -> Iterator[tuple[int, Episode, Verdict, float | None]]:
        """Yield (index into `starts`, episode, verdict, reward) as each rollout ends.

        With `rate`, the reward takes the verifier's place, and is right from `pass_reward` up.
        """
        episodes = play(starts, self.engine, self.chat, sampling, max_tokens, self.environment)
        for index, episode in episodes:
            row, reward = starts[index].row, None
            if episode.reset_failed:
                verdict = Verdict(False, None, "reset_failed")
            elif self.rate:
                reward = self.rate(row, episode)
                passed = reward is not None and reward >= pass_reward
                verdict = Verdict(passed, None, "no_reward" if reward is None else "rewarded")
            else:
                verdict = self._grade(row, episode.prompt_ids, episode.reply(self.chat), extraction)
            yield index, episode, verdict, reward

    def evaluate(
        self, evaluation: Evaluation, questions: Mapping[str, Sequence[Row]], seed: int, path: Path
    ) -> dict[str, Scores]:
        """Score the model on each benchmark, going on from the samples that `path` holds."""
        plan = _plan(questions, evaluation.samples)
        samples = read_samples(path)
        _check_saved(samples, plan, seed)
        self._grade_saved(evaluation, samples, plan)

        rates = {
            name: self.rate_of(evaluation, name, rows) if self.rate_of else self.rate
            for name, rows in questions.items()
        }
        # The verifier's benchmarks all have the rate None, so they are sampled in one batch.
        for rate in dict.fromkeys(rates.values()):
            alike = {key: row for key, row in plan.items() if rates[key[0]] is rate}
            replace(self, rate=rate)._add_missing(evaluation, samples, alike, seed)
        for other in evaluation.verifiers:
            if other != self.verifier.name:
                with _VERIFIERS[other](self.verifier.timeout) as verifier:
                    replace(self, verifier=verifier)._grade_saved(evaluation, samples, plan, other)

        scores = {}
        for name, rows in questions.items():
            drawn = [[samples[name, row.id, i] for i in range(evaluation.samples)] for row in rows]
            graded_by = "reward" if rates[name] else evaluation.extraction
            result = scores[name] = score(drawn, evaluation.ks, self.verifier, graded_by)
            total = len(rows) * evaluation.samples
            if too_many_ungraded(result.ungraded, total, evaluation.max_ungraded):
                raise RredcotError(
                    f"{result.ungraded} of {total} samples of {name} got no verdict "
                    f"({result.errors} error, {result.timeouts} timeout). They are saved in "
                    f"{path}. Mend the verifier or raise verifier.timeout, and resume=true grades "
                    "them again. After mending a reward or an environment, use a new output_dir. "
                    "To count them as wrong, resume with eval.max_ungraded=1."
                )

        if evaluation.greedy:
            greedy = replace(evaluation.single_sample(), sampling=Sampling(temperature=0))
            greedy_scores = self.evaluate(greedy, questions, seed, path.with_name(GREEDY_SAMPLES))
            for name, result in greedy_scores.items():
                scores[name].metrics["greedy"] = result.accuracy
                scores[name].timeouts += result.timeouts
                scores[name].errors += result.errors
        return scores

    def _add_missing(self, evaluation: Evaluation, samples: Journal, plan: Plan, seed: int) -> None:
        """Generate the planned samples that are not saved yet, and save each as it ends."""
        keys = [key for key in plan if key not in samples]
        if not keys:
            return
        starts = [Start(plan[key], stable_seed(seed, *key)) for key in keys]
        rollouts = self.graded_rollouts(
            starts,
            evaluation.sampling,
            evaluation.max_tokens,
            evaluation.extraction,
            evaluation.pass_reward,
        )
        progress = tqdm(rollouts, "Evaluating", len(keys), leave=False, disable=None)
        for index, episode, verdict, reward in progress:
            benchmark, _, number = keys[index]
            row, own_seed = starts[index]
            turns = {name: getattr(episode, name) for name in _STORED_OF_EPISODE}
            samples.add(
                {
                    "benchmark": benchmark,
                    "id": row.id,
                    "sample": number,
                    "problem": row.problem,
                    "answer": row.answer,
                    "completion": episode.reply(self.chat),
                    **vars(verdict),
                    "truncated": episode.truncated,
                    "length": sum(episode.mask),
                    "seed": own_seed,
                    "reward": reward,
                    "other_verifiers": {},
                    "episode": turns if self.environment else None,
                }
            )

    def _grade_saved(
        self, evaluation: Evaluation, samples: Journal, plan: Plan, other: str | None = None
    ) -> None:
        """Grade the saved samples that the verifier has not seen yet, or has failed on.

        `other` is its name if its verdicts stand beside the run's own, and do not replace them.
        """
        prompts = {}  # By question, so that each is tokenised once.
        for key, row in plan.items():
            sample = samples.get(key)
            if sample is None or sample["status"] in ("rewarded", "no_reward"):
                continue
            status = sample["other_verifiers"].get(other) if other else sample["status"]
            if status not in (None, "timeout", "error"):
                continue
            question = key[:2]
            if question not in prompts:
                prompts[question] = self.chat.prompt_ids(row)
            reply = sample["completion"]
            verdict = self._grade(row, prompts[question], reply, evaluation.extraction)
            if other:
                sample["other_verifiers"][other] = verdict.status
            else:
                sample.update(vars(verdict))
        if prompts:  # The file keeps one line for each sample.
            write_jsonl(samples.path, samples.values())

    def _grade(
        self, row: Row, prompt_ids: Sequence[int], reply: str, extraction: Extraction
    ) -> Verdict:
        return self.verifier.grade_row(
            standard(reply, self.chat.tags),
            row.answers,
            problem=row.problem,
            row=row.extra,
            thinking_open=self.chat.opens_thinking(prompt_ids),
            extraction=extraction,
        )


def _plan(questions: Mapping[str, Sequence[Row]], samples: int) -> Plan:
    plan: Plan = {}
    for name, rows in questions.items():
        if not rows:
            raise RredcotError(f"Benchmark '{name}' has no usable question. task=data says why.")
        for row in rows:
            if (name, row.id, 0) in plan:
                raise RredcotError(
                    f"Benchmark '{name}' has several questions with the id '{row.id}'. "
                    "Give each its own id."
                )
            plan |= {(name, row.id, index): row for index in range(samples)}
    return plan


def _check_saved(samples: Journal, plan: Plan, seed: int) -> None:
    """Raise if a saved sample is of another question, or was drawn with another seed."""
    asked = {(key[0], row.problem, row.answer) for key, row in plan.items()}
    for sample in samples.values():
        key, text = sample_key(sample), (sample["problem"], sample["answer"])
        if key in plan:
            is_asked = text == (plan[key].problem, plan[key].answer)
        else:  # An old run may hold a repeat of a question, which is now asked only once.
            is_asked = (sample["benchmark"], *text) in asked
        if not is_asked or sample["seed"] != stable_seed(seed, *key):
            raise RredcotError(
                f"In {samples.path}, question '{sample['id']}' of {sample['benchmark']} has "
                "another problem, answer or seed than in this evaluation. Resume with the first "
                "run's settings and data, or use a new output_dir."
            )
