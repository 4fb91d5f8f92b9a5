"""Keeping the text of a control token, such as `<|im_end|>` in a web page, from becoming it.

Text from rows, tools and environments is escaped: a mark goes inside each control token's text, so
that the tokenizer does not find the token. A copy of the tokenizer then deletes the marks, and
reads what is left as ordinary text. Text without a control token is never changed.
"""

import re
from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from typing import Any

from tokenizers import AddedToken, models, normalizers, pre_tokenizers

from rredcot.models.thinking import Tags

# Plain ASCII, which a template's `tojson` and `string` filters leave alone.
MARK = "~not-a-token~"
_BRACKETED = re.compile(r"<.+>|\[.+\]")
_BARRED = re.compile(r"<[|\uff5c].+[|\uff5c]>")  # DeepSeek's bars are full-width.


class ControlTokens:
    """The tokens that give a chat its structure.

    They are the special tokens, the added ones of the form `<|name|>`, and the added ones in
    brackets that are think tags or that the chat template writes, such as Qwen's `<tool_call>`.
    """

    def __init__(self, tokenizer: Any, tags: Tags) -> None:
        self._tokenizer, self._tags = tokenizer, tags
        meant = map(re.escape, [tags.lead + tags.close, tags.close, tags.open])
        self._think_tag = re.compile(f"({'|'.join(meant)})")

    def escape(self, value: Any, role: str = "user") -> Any:
        """Escape a text, or every text in messages. `role` says who speaks, if no message does.

        Think tags stay in what the model says, and in the system's instructions to it.
        """
        if isinstance(value, Mapping):
            role = value.get("role", role)
            return {self.escape(key): self.escape(each, role) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [self.escape(each, role) for each in value]
        if not isinstance(value, str):
            return value
        parts = self._think_tag.split(value) if role in ("assistant", "system") else [value]
        parts[::2] = map(self._marked, parts[::2])  # The tags stand between these.
        return "".join(parts)

    def tokenizer_for(self, value: object) -> Any:
        """Return the tokenizer that reads a text or messages, escaped or not."""
        return self._deleting_marks if MARK in str(value) else self._tokenizer

    def _marked(self, text: str) -> str:
        """Put the mark after the first character of each control token."""
        for token in self._tokens:
            if token in text:
                text = text.replace(token, token[0] + MARK + token[1:])
        return text

    @cached_property
    def _tokens(self) -> dict[str, AddedToken]:
        if not self._tokenizer.is_fast:  # There is no normaliser to delete marks with.
            return {}
        written = f"{self._tokenizer.chat_template} {self._tags.open} {self._tags.close}"

        def is_control(token: AddedToken) -> bool:
            is_written = _BRACKETED.fullmatch(token.content) and token.content in written
            return bool(token.special or _BARRED.fullmatch(token.content) or is_written)

        added = self._tokenizer.added_tokens_decoder.values()
        return {token.content: token for token in added if is_control(token)}

    @cached_property
    def _deleting_marks(self) -> Any:
        """A copy of the tokenizer that drops the marks once it has looked for added tokens."""
        tokenizer = deepcopy(self._tokenizer)
        backend = tokenizer.backend_tokenizer
        if isinstance(backend.model, models.Unigram):  # It would find the token among its pieces.
            own = [] if backend.pre_tokenizer is None else [backend.pre_tokenizer]
            cut = pre_tokenizers.Split(MARK, "removed")
            backend.pre_tokenizer = pre_tokenizers.Sequence([cut, *own])
        else:
            own = [] if backend.normalizer is None else [backend.normalizer]
            backend.normalizer = normalizers.Sequence([normalizers.Replace(MARK, ""), *own])
        for text, token in self._tokens.items():
            if token.normalized:  # It would be looked for only once the marks are gone.
                spaces = {"lstrip": token.lstrip, "rstrip": token.rstrip}
                backend.add_tokens([AddedToken(text, normalized=False, **spaces)])
        return tokenizer
