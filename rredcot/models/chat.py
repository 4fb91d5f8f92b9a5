"""How a model is spoken to: its prompt, its cues, and the text of its tokens."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

from rredcot.settings import settings

THINK_OPEN, THINK_CLOSE = "<think>", "</think>"


@settings
class Prompt:
    """The messages around a problem. `{problem}` in `user` stands for its text."""

    system: str | None = None
    user: str = "{problem}\nPlease reason step by step, and put your final answer within \\boxed{}."

    def __post_init__(self) -> None:
        if "{problem}" not in self.user:
            raise ValueError("`user` must hold {problem}, which stands for the problem's text")


@settings
class Cues:
    """The text that leads from a cut-off trace to the reference answer or solution."""

    answer: str = "\n\nFinal answer:\n\\boxed{"
    answer_end: str = "}"
    solution: str = "\n\nHere is the full solution.\n\n"
    # Goes before `answer` where a `<think>` tag is open.
    close_thinking: str = "\n</think>"


class Chat:
    """A tokenizer with its prompt and cues. Rollouts, scoring and evaluation share one."""

    def __init__(
        self,
        tokenizer: Any,
        prompt: Prompt | None = None,
        cues: Cues | None = None,
        eos_ids: int | Iterable[int] | None = None,
        template_kwargs: dict[str, Any] | None = None,
    ) -> None:
        self.tokenizer = tokenizer
        self.prompt = prompt or Prompt()
        self.cues = cues or Cues()
        self.template_kwargs = template_kwargs or {}
        declared = [eos_ids] if isinstance(eos_ids, int) else list(eos_ids or ())
        self.eos_ids: list[int] = sorted({tokenizer.eos_token_id, *declared} - {None})
        self._pieces: dict[int, str] = {}

    def messages(self, problem: str) -> list[dict[str, str]] | str:
        """Return the prompt as TRL takes it: messages, or text if there is no chat template."""
        system, user = self.prompt.system, self.prompt.user.replace("{problem}", problem)
        if self.tokenizer.chat_template is None:
            return f"{system}\n\n{user}" if system else user
        first = [{"role": "system", "content": system}] if system else []
        return [*first, {"role": "user", "content": user}]

    def prompt_ids(self, problem: str) -> list[int]:
        messages = self.messages(problem)
        if isinstance(messages, str):
            return self.tokenizer(messages)["input_ids"]
        return self.tokenizer.apply_chat_template(
            messages, add_generation_prompt=True, return_dict=False, **self.template_kwargs
        )

    @cached_property
    def thinking_open(self) -> bool:
        """Whether the template prefills `<think>`."""
        return self.opens_thinking(self.prompt_ids("?"))

    def opens_thinking(self, prompt_ids: Sequence[int]) -> bool:
        return "".join(self.pieces(prompt_ids[-16:])).rstrip().endswith(THINK_OPEN)

    def encode(self, text: str) -> list[int]:
        return self.tokenizer(text, add_special_tokens=False)["input_ids"]

    def encode_parts(self, *parts: str) -> list[tuple[int, ...]]:
        """Tokenise the parts as one text, and return each part's ids.

        A token that straddles two parts goes to the later: `("x {", "-1}")` may give the
        tokens `["x"]` and `[" {-", "1", "}"]`.
        """
        encoded = self.tokenizer(
            "".join(parts), add_special_tokens=False, return_offsets_mapping=True
        )
        split: list[list[int]] = [[] for _ in parts]
        part, limit = 0, len(parts[0])
        for token, (_, end) in zip(encoded["input_ids"], encoded["offset_mapping"], strict=True):
            while end > limit:
                part += 1
                limit += len(parts[part])
            split[part].append(token)
        return [tuple(ids) for ids in split]

    def decode(self, ids: Sequence[int]) -> str:
        """Return a completion's text without its EOS. Think tags stay, even if special."""
        return "".join(self.pieces(self.without_eos(ids)))

    def without_eos(self, ids: Sequence[int]) -> Sequence[int]:
        return ids[:-1] if ids and ids[-1] in self.eos_ids else ids

    def pieces(self, ids: Sequence[int]) -> list[str]:
        """Return the text of each token. A run of partial characters goes to its last token."""
        for token in set(ids) - self._pieces.keys():
            self._pieces[token] = self._text([token])
        pieces: list[str] = []
        for partial, group in groupby(ids, key=lambda token: "\ufffd" in self._pieces[token]):
            run = list(group)
            if partial:
                pieces += [""] * (len(run) - 1) + [self._text(run)]
            else:
                pieces += [self._pieces[token] for token in run]
        return pieces

    def _text(self, ids: list[int]) -> str:
        # Decoded after another token, because some tokenizers drop a leading space.
        anchor, length = self._anchor
        return self.tokenizer.decode([*anchor, *ids], clean_up_tokenization_spaces=False)[length:]

    @cached_property
    def _anchor(self) -> tuple[list[int], int]:
        ids = self.encode("a")
        return ids, len(self.tokenizer.decode(ids))
