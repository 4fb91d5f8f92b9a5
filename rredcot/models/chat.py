"""How a model is spoken to: its prompt, its cues, and the text of its tokens."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any

from rredcot.errors import RredcotError
from rredcot.models.control import ControlTokens
from rredcot.models.prompt import BETWEEN_PARTS, Prompt, Question, Turns
from rredcot.models.sampling import StopStrings
from rredcot.models.thinking import Tags, standard, tags_in
from rredcot.settings import NonEmptyText, settings

log = logging.getLogger(__name__)

# Words that begin a turn and say nothing.
NEUTRAL_OPENING = "Let's solve this problem step by step.\n\n"


@settings
class Cues:
    """The text that leads from a cut-off trace to the reference answer or solution in a probe.

    Attributes:
        answer: Goes before the reference answer.
        answer_end: Goes after it, and is scored with it, so that `1` is no prefix of `12`.
        solution: Goes before the reference solution.
        close_thinking: Goes before `answer` where a think tag is open. If it is left as it is,
            the model's own closing tag is used.
        think_tags: The tags that open and close the thinking. None takes them from the chat
            template.
    """

    answer: str = "\n\nFinal answer:\n\\boxed{"
    answer_end: str = "}"
    solution: str = "\n\nHere is the full solution.\n\n"
    close_thinking: str = "\n</think>"
    think_tags: tuple[NonEmptyText, NonEmptyText] | None = None


class Chat:
    """A tokenizer with its prompt and cues. Rollouts, scoring and evaluation share one.

    They are its attributes `tokenizer`, `prompt` and `cues`.

    Args:
        tokenizer: The model's tokenizer.
        prompt: The messages around a problem.
        cues: The text that leads to a reference in a probe.
        eos_ids: The tokens that end a completion, beside the tokenizer's own EOS and the template's
            end of turn.
        template_kwargs: Further arguments of the chat template, such as `enable_thinking`.
        stop_strings: The texts that end a completion.
    """

    def __init__(
        self,
        tokenizer: Any,
        prompt: Prompt | None = None,
        cues: Cues | None = None,
        eos_ids: int | Iterable[int] | None = None,
        template_kwargs: dict[str, Any] | None = None,
        stop_strings: Iterable[str] = (),
    ) -> None:
        self.tokenizer = tokenizer
        self.prompt = prompt or Prompt()
        self.cues = cues = cues or Cues()
        self.tags = Tags(*cues.think_tags) if cues.think_tags else tags_in(tokenizer.chat_template)
        if cues.close_thinking == Cues().close_thinking:
            self.cues = replace(cues, close_thinking=(self.tags.lead or "\n") + self.tags.close)
        self.template_kwargs = template_kwargs or {}
        declared = [eos_ids] if isinstance(eos_ids, int) else list(eos_ids or ())
        self.control = ControlTokens(tokenizer, self.tags)
        self.end_of_turn_id = self._end_of_turn_id()
        ends = {tokenizer.eos_token_id, self.end_of_turn_id, *declared}
        self.eos_ids: list[int] = sorted(ends - {None})
        self.stop_strings = list(stop_strings)
        self._pieces: dict[int, str] = {}
        self._repairs: dict[tuple[str, ...], bool | None] = {}

    @property
    def stop(self) -> StopStrings | None:
        return StopStrings(self.stop_strings, self.pieces) if self.stop_strings else None

    def messages(self, problem: Question | str) -> Turns | str:
        """Return the prompt as TRL takes it: messages, or text if there is no chat template.

        Args:
            problem: A problem's text, or a dataset's row.
        """
        return self._fitted(self.prompt.turns(problem))

    def prompt_ids(self, problem: Question | str, added: str = "") -> list[int]:
        """Return the prompt's tokens, with the chat template applied.

        Args:
            problem: A problem's text, or a dataset's row.
            added: Text for the end of the last message, such as what an environment's `reset`
                returned.
        """
        return self._ids(self.escaped_messages(problem, added))

    def escaped_messages(self, problem: Question | str, added: str = "") -> Turns | str:
        *earlier, last = self.prompt.turns(problem, self.control.escape)
        content = last["content"] + self.control.escape(added)
        return self._fitted([*earlier, last | {"content": content}])

    def render(self, turns: Sequence[dict[str, Any]], *, add_generation_prompt: bool) -> str:
        return self._templated(self.control.escape(turns), add_generation_prompt)

    def with_template_kwargs(self, **more: object) -> "Chat":
        """Return a copy that also gives the template these, such as `tools`."""
        chat = copy(self)
        chat.template_kwargs = self.template_kwargs | more
        return chat

    @cached_property
    def thinking_open(self) -> bool:
        """Whether the template prefills `<think>`."""
        turns = Prompt(system=self.prompt.system, user="{problem}" + self.prompt.user).turns("?")
        return self.opens_thinking(self._ids(self._fitted(turns)))

    @cached_property
    def open_tag_ids(self) -> tuple[int, ...]:
        return tuple(self.encode(self.tags.open))

    def opens_thinking(self, prompt_ids: Sequence[int]) -> bool:
        return "".join(self.pieces(prompt_ids[-16:])).rstrip().endswith(self.tags.open)

    def escape(self, text: str) -> str:
        """Return a reference in a form in which `encode` finds no control token but think tags.

        Args:
            text: An answer or a solution, which may spell the end of a turn.
        """
        return self.control.escape(text, "assistant")

    def encode(self, text: str) -> list[int]:
        """Return the tokens of a text, with no BOS or EOS added.

        Args:
            text: Any text. Put what comes from a row through `escape` first.
        """
        return self.control.tokenizer_for(text)(text, add_special_tokens=False)["input_ids"]

    def encode_completion(self, text: str) -> list[int]:
        # Of its control tokens only the think tags are meant, and an EOS at its very end.
        ends = self.tokenizer.convert_ids_to_tokens(self.eos_ids)
        end = next((each for each in ends if each and text.endswith(each)), "")
        return self.encode(self.escape(text.removesuffix(end)) + end)

    def encode_parts(self, *parts: str) -> list[tuple[int, ...]]:
        """Return the tokens of each part, when all are tokenised as one text.

        A token that straddles two parts goes to the later: `("x {", "-1}")` may give the
        tokens `["x"]` and `[" {-", "1", "}"]`.

        Args:
            *parts: Texts that follow each other, such as a cue and its target.
        """
        text = "".join(parts)
        tokenizer = self.control.tokenizer_for(text)
        encoded = tokenizer(text, add_special_tokens=False, return_offsets_mapping=True)
        split: list[list[int]] = [[] for _ in parts]
        part, limit = 0, len(parts[0])
        for token, (_, end) in zip(encoded["input_ids"], encoded["offset_mapping"], strict=True):
            while end > limit:
                part += 1
                limit += len(parts[part])
            split[part].append(token)
        return [tuple(ids) for ids in split]

    def decode(self, ids: Sequence[int]) -> str:
        """Return a completion's text without its EOS. Think tags stay, even if special.

        Args:
            ids: The completion's tokens.
        """
        return "".join(self.pieces(self.without_eos(ids)))

    def reply(self, ids: Sequence[int]) -> str:
        """Return a completion as verifiers read it, with its think tags as `<think>`.

        Args:
            ids: The completion's tokens.
        """
        return standard(self.decode(ids), self.tags)

    def without_eos(self, ids: Sequence[int]) -> Sequence[int]:
        return ids[:-1] if ids and ids[-1] in self.eos_ids else ids

    def pieces(self, ids: Sequence[int]) -> list[str]:
        """Return the text of each token. A run of partial characters goes to its last token.

        Args:
            ids: Any tokens.
        """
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

    def _ids(self, messages: Turns | str) -> list[int]:
        if isinstance(messages, str):
            return self.control.tokenizer_for(messages)(messages)["input_ids"]
        return self.encode(self._templated(messages))

    def _end_of_turn_id(self) -> int:
        """Return the added token that the template writes last after a reply, or else the EOS."""
        turns = [{"role": "user", "content": "?"}, {"role": "assistant", "content": "the-reply"}]
        with suppress(RredcotError):  # There is no template, or it takes no such turns.
            after = self._templated(turns, add_generation_prompt=False).partition("the-reply")[2]
            ids = self.encode(after.rstrip())
            if ids and ids[-1] in self.tokenizer.get_added_vocab().values():
                return ids[-1]
        return self.tokenizer.eos_token_id

    def _templated(
        self, turns: Sequence[dict[str, Any]], add_generation_prompt: bool = True
    ) -> str:
        options = self.template_kwargs | {"add_generation_prompt": add_generation_prompt}
        try:
            return self.tokenizer.apply_chat_template(list(turns), tokenize=False, **options)
        except Exception as error:  # A template is a program, and may raise anything.
            roles, cause = (
                ", ".join(str(turn["role"]) for turn in turns[:8]),
                " ".join(str(error).split()),
            )
            raise RredcotError(
                f"The chat template refuses a prompt with the turns {roles} ({cause}). "
                "Change the turns, or give another template in model.chat_template."
            ) from None

    def _fitted(self, turns: Turns) -> Turns | str:
        """Join the turns that the template would refuse or drop, as Gemma's does a system turn."""
        if self.tokenizer.chat_template is None:
            return BETWEEN_PARTS.join(turn["content"] for turn in turns)
        roles = tuple(turn["role"] for turn in turns)
        if roles not in self._repairs:
            self._repairs[roles] = self._repair(roles)
        as_user = self._repairs[roles]
        return turns if as_user is None else _merged(turns, system_as_user=as_user)

    def _repair(self, roles: tuple[str, ...]) -> bool | None:
        """Return None if the template shows all such turns, else `_merged`'s option that does."""
        probe = [{"role": role, "content": f"turn-{i}-text"} for i, role in enumerate(roles)]
        for as_user in None, False, True:
            turns = probe if as_user is None else _merged(probe, system_as_user=as_user)
            try:
                text = self._templated(turns)
            except RredcotError:
                if as_user:
                    raise
                continue
            if len(roles) == 1 or all(turn["content"] in text for turn in probe):
                if as_user is not None and as_user not in self._repairs.values():
                    what = "a system turn" if as_user else "one speaker twice in a row"
                    log.warning("The chat template cannot take %s, so it joins the next.", what)
                return as_user
        raise RredcotError(
            f"The chat template drops some of the turns {', '.join(roles[:8])}. Change the turns, "
            "or give another template in model.chat_template."
        )

    def _text(self, ids: list[int]) -> str:
        # Decoded after another token, because some tokenizers drop a leading space.
        anchor, length = self._anchor
        return self.tokenizer.decode([*anchor, *ids], clean_up_tokenization_spaces=False)[length:]

    @cached_property
    def _anchor(self) -> tuple[list[int], int]:
        ids = self.encode("a")
        return ids, len(self.tokenizer.decode(ids))


def _merged(turns: Turns, *, system_as_user: bool) -> Turns:
    def role(turn: dict[str, str]) -> str:
        return "user" if system_as_user and turn["role"] == "system" else turn["role"]

    return [
        {"role": name, "content": BETWEEN_PARTS.join(turn["content"] for turn in run)}
        for name, run in groupby(turns, key=role)
    ]
