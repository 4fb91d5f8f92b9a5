"""Generation by a `vllm serve` process, over its OpenAI-compatible interface."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager

import openai
import requests as http

from rredcot.errors import RredcotError
from rredcot.models.sampling import StopStrings
from rredcot.rollout.engine import Completion, Request, Sampling
from rredcot.rollout.vllm import NO_PENALTIES


class ServerEngine:
    """`model` is the name that the server answers to, and `path` where it loaded its weights."""

    def __init__(
        self,
        url: str,
        eos_ids: Sequence[int],
        concurrency: int = 256,
        stop: StopStrings | None = None,
    ) -> None:
        self.url, self.eos_ids, self.concurrency, self.stop = url, list(eos_ids), concurrency, stop
        # No read limit: a long trace may wait in the server's queue for an hour.
        timeout = openai.Timeout(None, connect=5)
        self.client = openai.OpenAI(base_url=f"{url}/v1", api_key="EMPTY", timeout=timeout)
        with self._explained():
            card = self.client.models.list(timeout=10).data[0]
        self.model, self.path = card.id, getattr(card, "root", None) or card.id

    def takes_weights(self) -> bool:
        """Whether it was started so that a trainer can replace its weights."""
        try:
            info = http.get(f"{self.url}/server_info", {"config_format": "json"}, timeout=10)
            return bool(info.json()["vllm_config"]["weight_transfer_config"])
        except (http.RequestException, KeyError, TypeError):  # Only then it has that page.
            return False

    def stream(
        self, requests: Sequence[Request], sampling: Sampling
    ) -> Iterator[tuple[int, Completion]]:
        pool = ThreadPoolExecutor(self.concurrency)
        try:
            futures = {pool.submit(self._ask, r, sampling): i for i, r in enumerate(requests)}
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _ask(self, request: Request, sampling: Sampling) -> Completion:
        with self._explained():
            response = self.client.completions.create(
                model=self.model,
                prompt=list(request.prompt_ids),
                max_tokens=request.max_tokens,
                temperature=sampling.temperature,
                top_p=sampling.top_p,
                seed=request.seed,
                extra_body={
                    "top_k": sampling.top_k,
                    "min_p": 0.0,
                    "repetition_penalty": 1.0,
                    "stop_token_ids": self.eos_ids,
                    "return_token_ids": True,
                    **NO_PENALTIES,
                    **(self.stop.for_vllm if self.stop else {}),
                },
            )
        choice = response.choices[0].model_dump()
        return Completion(choice["token_ids"], truncated=choice["finish_reason"] == "length")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except openai.APIError as error:
            raise server_error(self.url, error) from error


def server_error(url: str, cause: Exception) -> RredcotError:
    return RredcotError(
        f"The vLLM server at {url} failed or is not running ({cause}). Start it with "
        "`vllm serve`, or correct rollout.url. A run that had begun goes on with resume=true."
    )
