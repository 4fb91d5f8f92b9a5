"""How a model is spoken to: its prompt, its cues, and the text of its tokens."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, groupby, pairwise
from operator import itemgetter
from typing import Any

from rredcot.errors import RredcotError
from rredcot.models.control import ControlTokens
from rredcot.models.prompt import BETWEEN_PARTS, Prompt, Question, Turns
from rredcot.models.sampling import StopStrings
from rredcot.models.thinking import Tags, standard, tags_in
from rredcot.settings import NonEmptyText, settings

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
        self.template_kwargs = template_kwargs or {}
        self.stop_strings = list(stop_strings)
        self.tags = Tags(*cues.think_tags) if cues.think_tags else tags_in(tokenizer.chat_template)
        if cues.close_thinking == Cues().close_thinking:
            self.cues = replace(cues, close_thinking=(self.tags.lead or "\n") + self.tags.close)
        self.control = ControlTokens(tokenizer, self.tags)
        self._anchor = self.encode("a")
        self.end_of_turn_id = self._end_of_turn_id()
        declared = [eos_ids] if isinstance(eos_ids, int) else eos_ids or ()
        self.eos_ids = sorted({tokenizer.eos_token_id, self.end_of_turn_id, *declared} - {None})
        self._pieces: dict[int, str] = {}
        self._shown_roles: dict[tuple[str, ...], bool] = {}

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
        return self.ids_of(self.escaped_messages(problem, added))

    def escaped_messages(self, problem: Question | str, added: str = "") -> Turns | str:
        """Return `messages` in a form in which no text of the row becomes a control token."""
        turns = self.prompt.turns(problem, self.control.escape)
        turns[-1]["content"] += self.control.escape(added)
        return self._fitted(turns)

    def ids_of(self, messages: Turns | str) -> list[int]:
        """Return the tokens of a prompt that has been escaped already."""
        if isinstance(messages, str):  # There is no template to add a BOS, so the tokenizer does.
            return self.control.tokenizer_for(messages)(messages)["input_ids"]
        return self.encode(self._templated(messages))

    def render(self, turns: Sequence[dict], add_generation_prompt: bool = True) -> str:
        """Escape the turns, and apply the chat template."""
        return self._templated(self.control.escape(turns), add_generation_prompt)

    def with_template_kwargs(self, **more: object) -> "Chat":
        """Return a copy that also gives the template these, such as `tools`."""
        chat = copy(self)
        chat.template_kwargs = self.template_kwargs | more
        return chat

    @cached_property
    def thinking_open(self) -> bool:
        """Whether the template prefills `<think>`."""
        # With `{problem}` in front, a template that names only columns takes a text too.
        turns = Prompt(system=self.prompt.system, user="{problem}" + self.prompt.user).turns("?")
        return self.opens_thinking(self.ids_of(self._fitted(turns)))

    @cached_property
    def open_tag_ids(self) -> tuple[int, ...]:
        return tuple(self.encode(self.tags.open))

    def opens_thinking(self, prompt_ids: Sequence[int]) -> bool:
        """Return whether a prompt ends in the opening think tag."""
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
        """Return a given completion's tokens. Its think tags and a last EOS are not escaped."""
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
        token_ends = [end for _, end in encoded["offset_mapping"]]
        cuts = [bisect_right(token_ends, end) for end in accumulate(map(len, parts))]
        return [tuple(encoded["input_ids"][start:end]) for start, end in pairwise([0, *cuts])]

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

    def _text(self, ids: list[int]) -> str:
        """Decode after another token, because some tokenizers drop a leading space."""
        text = self.tokenizer.decode(self._anchor + ids, clean_up_tokenization_spaces=False)
        return text[len(self.tokenizer.decode(self._anchor)) :]

    def _templated(self, turns: Sequence[dict], add_generation_prompt: bool = True) -> str:
        options = self.template_kwargs | {"add_generation_prompt": add_generation_prompt}
        try:
            return self.tokenizer.apply_chat_template(turns, tokenize=False, **options)
        except Exception as error:  # A template is a program, and may raise anything.
            raise RredcotError(
                f"The chat template refuses the turns {', '.join(_roles(turns)):.100} ({error}). "
                "Change the turns, or give another template in model.chat_template."
            ) from None

    def _end_of_turn_id(self) -> int:
        """Return the added token that the template writes last after a reply, or else the EOS."""
        turns = [{"role": "user", "content": "?"}, {"role": "assistant", "content": "the-reply"}]
        with suppress(RredcotError):  # There is no template, or it takes no such turns.
            after = self.render(turns, add_generation_prompt=False).partition("the-reply")[2]
            ids = self.encode(after.rstrip())
            if ids and ids[-1] in self.tokenizer.added_tokens_decoder:
                return ids[-1]
        return self.tokenizer.eos_token_id

    def _fitted(self, turns: Turns) -> Turns | str:
        """Join the turns that the template would refuse or drop, as Gemma's does a system turn."""
        if self.tokenizer.chat_template is None:
            return BETWEEN_PARTS.join(turn["content"] for turn in turns)
        no_system = [turn | {"role": turn["role"].replace("system", "user")} for turn in turns]
        for candidate in turns, _joined(turns), _joined(no_system):
            if self._shows(_roles(candidate)):
                return candidate
        self.render(candidate)  # If the template refuses them, this raises with its reason.
        raise RredcotError(
            f"The chat template drops some of the turns {', '.join(_roles(turns)):.100}. "
            "Change the turns, or give another template in model.chat_template."
        )

    def _shows(self, roles: tuple[str, ...]) -> bool:
        """Return whether the template takes turns with these roles, and writes them all."""
        if roles not in self._shown_roles:
            turns = [{"role": role, "content": f"turn-{i}-text"} for i, role in enumerate(roles)]
            try:
                text = self.render(turns)
                is_shown = all(turn["content"] in text for turn in turns)
            except RredcotError:
                is_shown = False
            self._shown_roles[roles] = is_shown
        return self._shown_roles[roles]


def _roles(turns: Sequence[dict]) -> tuple[str, ...]:
    return tuple(str(turn["role"]) for turn in turns)


def _joined(turns: Turns) -> Turns:
    """Make one turn of each run of turns with the same role."""
    return [
        {"role": role, "content": BETWEEN_PARTS.join(turn["content"] for turn in run)}
        for role, run in groupby(turns, key=itemgetter("role"))
    ]
