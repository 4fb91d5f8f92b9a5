"""The paper's judge ensemble: each model votes on each sample, several times under two prompts."""

import hashlib
import json
import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field
from tqdm import tqdm

from rredcot.errors import RredcotError, did_you_mean
from rredcot.evaluation.endpoint import CallFailed, Endpoint
from rredcot.evaluation.judge_prompts import PROMPTS, after_thinking, read_vote
from rredcot.evaluation.scores import too_many
from rredcot.evaluation.votes import Ballot, Judged, Vote, restore, tally
from rredcot.models.thinking import THINK_OPEN
from rredcot.rollout.engine import stable_seed
from rredcot.settings import Count, NonNegative, Positive, settings

log = logging.getLogger(__name__)

GradedRecord = Mapping[str, Any]


@settings
class Judge:
    """What the `judge` group points at; `conf/judge/ensemble.yaml` explains each field."""

    url: str = "http://127.0.0.1:8000/v1"
    models: list[str]
    api_key_env: str | None = None
    samples: Count = 8
    samples_per_call: Count = 8
    temperature: NonNegative = 1.0
    max_tokens: Count = 2048
    max_chars: Count = 8000
    max_ungraded: Annotated[float, Field(ge=0, le=1)] = 0.05
    concurrency: Count = 16
    retries: Annotated[int, Field(ge=0)] = 4
    timeout: Positive = 300.0

    def __post_init__(self) -> None:
        if not self.models or len(set(self.models)) < len(self.models):
            raise RredcotError("judge.models must name one or more models, each once.")
        # The config is saved with the run, so it must hold no secret.
        if not re.fullmatch(r"https?://(\[[\da-fA-F:]+\]|[\w.-]+)(:\d+)?(/[^\s?]*)?", self.url):
            raise RredcotError(
                "judge.url must look like http://127.0.0.1:8000/v1, with no password or query. "
                "Pass a key through judge.api_key_env."
            )
        if self.api_key_env is not None and not re.fullmatch(r"[A-Z_\d]+", self.api_key_env):
            raise RredcotError(
                "judge.api_key_env takes the upper-case name of an environment variable, "
                "such as JUDGE_API_KEY, and not the key itself."
            )

    def check(self) -> None:
        """Make one short call to each model, so that a mistake shows before any generation."""
        n = min(self.samples, self.samples_per_call)
        with self._connect(retries=min(self.retries, 1)) as endpoint:
            for model in self.models:
                try:
                    endpoint.ask(
                        model, "Say yes.", n=n, temperature=self.temperature, max_tokens=16, seed=0
                    )
                except CallFailed as error:
                    fix = "Check that the server is up, and judge.url and judge.api_key_env."
                    if served := endpoint.models():
                        fix = "Check the judge's settings against the server's message."
                        fix = fix if model in served else did_you_mean(model, served)
                    raise RredcotError(
                        f"Judge model '{model}' at {self.url} does not answer ({error}). {fix}"
                    ) from None

    def judge(
        self,
        records: Sequence[GradedRecord],
        *,
        seed: int,
        verdicts_path: Path,
        thinking_open: bool = False,
        progress: bool = True,
    ) -> dict[str, Judged]:
        """Judge each benchmark in `records`, going on from the votes in `verdicts_path`.

        A record has `id`, `problem`, `answer`, `completion` and the grader's `correct`. It may
        have `benchmark` (else "all") and `sample`. `thinking_open`: the prompt ended in `<think>`.
        """
        opening = THINK_OPEN if thinking_open else ""
        responses = [after_thinking(opening + record["completion"]) for record in records]
        if clipped := sum(len(response) > self.max_chars for response in responses):
            log.warning("%d responses exceed judge.max_chars; only their ends are judged.", clipped)
        ballots: dict[str, Ballot] = {}
        by_record = [
            [ballots.setdefault(each.key, each) for each in self._ballots(record, response, seed)]
            for record, response in zip(records, responses, strict=True)
        ]
        restore(ballots, verdicts_path)
        unfinished = [each for each in ballots.values() if len(each.votes) < self.samples]
        if unfinished:
            self._collect(unfinished, verdicts_path, progress)

        benchmarks = defaultdict(list)
        for record, own in zip(records, by_record, strict=True):
            votes = [vote for ballot in own for vote in ballot.votes]
            benchmarks[record.get("benchmark", "all")].append((record, votes))
        wanted = len(self.models) * len(PROMPTS) * self.samples
        for name, samples in benchmarks.items():
            self._check_votes(name, [votes for _, votes in samples], wanted, verdicts_path)
        return {name: tally(samples, wanted=wanted) for name, samples in benchmarks.items()}

    def _check_votes(self, name: str, samples: list[list[Vote]], wanted: int, path: Path) -> None:
        failed = sum(len(votes) < wanted for votes in samples)
        unreadable = sum(votes.count(None) == wanted for votes in samples)
        if not too_many(failed + unreadable, len(samples), self.max_ungraded):
            return
        fix = "Mend the cause, and resume=true asks for the missing votes"
        if unreadable > failed:
            fix = f"Remove {path}, and resume with a larger judge.max_tokens or other judge.models"
        raise RredcotError(
            f"Of {len(samples)} samples of {name}, the judge's calls failed for {failed}, and its "
            f"replies held no verdict for {unreadable}. All samples and votes are saved. {fix}. "
            "To go by the votes that there are, resume with judge.max_ungraded=1."
        )

    def _ballots(self, record: GradedRecord, response: str, seed: int) -> list[Ballot]:
        response = response[-self.max_chars :] or "(no answer)"
        texts = {"problem": record["problem"], "answer": record["answer"], "response": response}
        where = {name: record[name] for name in ("benchmark", "id", "sample") if name in record}
        ballots = []
        for model, prompt in product(self.models, PROMPTS):
            label = {**where, "model": model, "prompt": prompt}
            message = PROMPTS[prompt].format(**texts)
            asked = [label, message, seed, self.samples, self.temperature, self.max_tokens]
            key = hashlib.sha256(json.dumps(asked).encode()).hexdigest()[:24]
            ballots.append(Ballot(key, label, message))
        return ballots

    def _collect(self, ballots: Sequence[Ballot], path: Path, progress: bool) -> None:
        """Ask until each ballot is full or a call for it has failed, saving every call's votes."""
        missing = sum(self.samples - len(ballot.votes) for ballot in ballots)
        bar = tqdm(desc="Judging", total=missing, leave=False, disable=None if progress else True)
        with self._connect(self.retries) as endpoint, bar:
            # A call may bring fewer replies than a ballot needs, so it can take several rounds.
            while ballots:
                answered = []
                for ballot, replies in endpoint.each(self._ask, ballots, self.concurrency):
                    ballot.add([read_vote(reply) for reply in replies], path)
                    answered.append(ballot)
                    bar.update(len(replies))
                ballots = [ballot for ballot in answered if len(ballot.votes) < self.samples]

    def _ask(self, endpoint: Endpoint, ballot: Ballot) -> list[str]:
        return endpoint.ask(
            ballot.label["model"],
            ballot.message,
            n=min(self.samples - len(ballot.votes), self.samples_per_call),
            temperature=self.temperature,
            max_tokens=self.max_tokens,
            seed=stable_seed(ballot.key, len(ballot.votes)),
        )

    def _connect(self, retries: int) -> Endpoint:
        return Endpoint(self.url, key_env=self.api_key_env, timeout=self.timeout, retries=retries)
