"""Chat completions from vLLM or any other OpenAI-compatible server."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.pool import ThreadPool
from typing import Any, Self, TypeVar

from rredcot.errors import RredcotError

log = logging.getLogger(__name__)

Job = TypeVar("Job")
GIVE_UP_AFTER = 32  # failed calls in a row


class CallFailed(RredcotError):
    """A call that brought no reply, even after its retries."""


class Endpoint:
    """A client that threads can share. No message of its errors holds the API key."""

    def __init__(self, url: str, *, key_env: str | None, timeout: float, retries: int) -> None:
        from openai import OpenAI

        self._key = None if key_env is None else _read_key(key_env)
        self._reasoning_models: set[str] = set()
        # Given no key, the client would send OPENAI_API_KEY to whichever server this is.
        self._client = OpenAI(
            base_url=url, api_key=self._key or "none", timeout=timeout, max_retries=retries
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def ask(self, model: str, message: str, *, n: int, **options: Any) -> list[str]:
        """Return 1 to n replies. One that ran out of tokens is empty: it has not concluded."""
        from openai import OpenAIError

        named = dict(options)
        if renamed := model in self._reasoning_models:
            named["max_completion_tokens"] = named.pop("max_tokens")
        try:
            response = self._client.chat.completions.create(
                model=model, messages=[{"role": "user", "content": message}], n=n, **named
            )
            replies = [
                "" if choice.finish_reason == "length" else str(choice.message.content or "")
                for choice in response.choices[:n]
            ]
        except OpenAIError as error:
            refused = getattr(error, "status_code", None) == 400
            if refused and "output limit was reached" in str(error):
                return [""]
            # OpenAI's reasoning models take only the newer name, and older servers ignore it.
            if refused and not renamed and "max_completion_tokens" in str(error):
                self._reasoning_models.add(model)
                return self.ask(model, message, n=n, **options)
            cause = str(error).replace(self._key, "<key>") if self._key else str(error)
            raise CallFailed(cause[:300]) from None
        except (AttributeError, TypeError, ValueError):  # The client does not validate responses.
            replies = []
        if not replies:
            raise CallFailed("The response is not a chat completion.")
        return replies

    def map(
        self, call: Callable[[Self, Job], list[str]], jobs: Sequence[Job], concurrency: int
    ) -> Iterator[tuple[Job, list[str]]]:
        """Yield each job with its replies as they come, leaving out the jobs whose call fails."""

        def attempt(job: Job) -> tuple[Job, list[str] | CallFailed]:
            try:
                return job, call(self, job)
            except CallFailed as error:
                return job, error

        failures: list[CallFailed] = []
        in_a_row = 0
        # Unlike an executor's, this pool's threads do not make Ctrl-C wait for their calls.
        with ThreadPool(min(concurrency, len(jobs))) as pool:
            for job, outcome in pool.imap_unordered(attempt, jobs):
                if not isinstance(outcome, CallFailed):
                    in_a_row = 0
                    yield job, outcome
                    continue
                failures.append(outcome)
                in_a_row += 1
                if in_a_row == GIVE_UP_AFTER:
                    raise RredcotError(
                        f"{in_a_row} calls in a row to {self._client.base_url} failed ({outcome}). "
                        "Fix the cause, then go on with resume=true."
                    )
        if failures:
            log.warning("%d judge calls failed. The first: %s", len(failures), failures[0])

    def models(self) -> list[str]:
        """Return the names that the server lists. Not every server has such a list."""
        from openai import OpenAIError

        try:
            listing = self._client.with_options(max_retries=0).models.list()
            return [str(model.id) for model in listing.data]
        except (OpenAIError, AttributeError, TypeError, ValueError):
            return []


def _read_key(variable: str) -> str:
    key = os.environ.get(variable, "").strip()
    if not (key and key.isascii() and key.isprintable()):
        raise RredcotError(
            "The environment variable that judge.api_key_env names holds no API key. "
            "Export the key under that name, or set judge.api_key_env=null."
        )
    return key
