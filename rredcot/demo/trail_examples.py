"""What the model for trails is warmed up on: trying the pages on offer in a random order.

Any page may be useful here, so the model learns to use the tool, but not which pages to try.
Cut-off episodes with the answer or the trail after them teach it to answer probes.
"""

import random
from collections.abc import Iterator
from typing import Any

from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from rredcot.demo.trail import COMMA, CUES, DEPTH, DIGIT, NAMES, NOTHING, PAGES, Trail
from rredcot.demo.warm_up import EOS, PAD, WarmUpExample
from rredcot.models.chat import NEUTRAL_OPENING

_TURN, _REPLY = "\nModel: ", "\nTool: "
_CALL = '<tool_call>{"name": "look_up", "arguments": {"page": "', '"}}</tool_call>'
_CHAT_TEMPLATE = (
    "{% for m in messages %}"
    "{% if m.role == 'assistant' %}{{ '\\nModel: ' + m.content }}"
    "{% for call in m.tool_calls or [] %}<tool_call>{{ call.function | tojson }}</tool_call>"
    "{% endfor %}<eos>"
    "{% elif m.role == 'tool' %}{{ '\\nTool: ' + m.content }}"
    "{% else %}{{ m.content }}{% endif %}"
    "{% endfor %}"
    "{% if add_generation_prompt %}{{ '\\nModel: ' }}{% endif %}"
)
_RESPONSE_TEMPLATE = {
    "defaults": {"role": "assistant"},
    "start_anchor": _TURN,
    "fields": {
        "tool_calls": {
            "open": "<tool_call>",
            "close": "</tool_call>",
            "repeats": True,
            "content": "json",
            "transform": {"type": "function", "function": "{content}"},
        },
        "content": {"close": EOS, "content": "text"},
    },
}


def examples() -> Iterator[WarmUpExample]:
    rng = random.Random(0)
    while True:
        yield _example(Trail.random(rng.sample(NAMES, DEPTH), rng), rng)


def _example(trail: Trail, rng: random.Random) -> WarmUpExample:
    """Return a whole episode, or a cut-off one with an early answer or the trail."""
    calls = []
    for offer, useful in zip(trail.offers, trail.path, strict=True):
        order = rng.sample(offer, len(offer))
        calls += order[: order.index(useful) + 1]
    kind = rng.choices(["whole", "answer", "trail"], weights=[3, 1, 4])[0]
    cut = len(calls) if kind == "whole" else rng.randint(0, len(calls))
    example = [(trail.problem + _TURN, False)]
    for page in calls[:cut]:
        reply = _REPLY + trail.pages.get(page, NOTHING) + _TURN
        example += [(page.join(_CALL) + EOS, True), (reply, False)]
    if kind == "whole":
        return [*example, (CUES.answer + trail.digit + CUES.answer_end + EOS, True)]
    # Cues are not taught, or the policy would exit early by itself.
    opening = rng.choice(["", NEUTRAL_OPENING])
    if kind == "answer":
        return [*example, (opening + CUES.answer, False), (trail.digit + CUES.answer_end, True)]
    return [*example, (opening + CUES.solution, False), (trail.solution, True)]


def tokenizer() -> Any:
    """A token for each byte, and one for each page and fixed phrase."""
    vocabulary = [PAD, EOS, *sorted(pre_tokenizers.ByteLevel.alphabet())]
    bytewise = Tokenizer(models.BPE({token: i for i, token in enumerate(vocabulary)}, []))
    bytewise.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    bytewise.decoder = decoders.ByteLevel()
    result = PreTrainedTokenizerFast(tokenizer_object=bytewise, pad_token=PAD, eos_token=EOS)
    cues = CUES.answer, CUES.solution, NEUTRAL_OPENING
    result.add_tokens([_TURN, _REPLY, *_CALL, NOTHING, DIGIT, PAGES, COMMA, *cues, *NAMES])
    result.chat_template, result.response_template = _CHAT_TEMPLATE, _RESPONSE_TEMPLATE
    return result
