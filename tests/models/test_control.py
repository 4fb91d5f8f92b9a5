"""Text stays text: the oracle is the same tokenizer without its control tokens."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from tokenizers import Tokenizer, models
from transformers import PreTrainedTokenizerFast
from trl.chat_template_utils import get_chat_template_end_of_turn_token_id

from rredcot.data.rows import Row
from rredcot.models.chat import Chat, Prompt
from rredcot.models.transcript import render
from tests import tiny

STRUCTURE = [
    "<tool_call>",
    "</tool_call>",
    "<tool_response>",
    "</tool_response>",
    "<\uff5cUser\uff5c>",
]
ORDINARY = ["<table>", "\n\n", "assistant"]
CONTROL = [*tiny.SPECIAL, *STRUCTURE, "<think>", "</think>"]
TOKENIZER = tiny.tokenizer("qwen3")
TOKENIZER.add_tokens(STRUCTURE + ORDINARY)
CHAT = Chat(TOKENIZER, Prompt(user="{problem}"))


def without_control_tokens():
    spec = json.loads(TOKENIZER.backend_tokenizer.to_str())
    for token in spec["added_tokens"]:
        if token["content"] in CONTROL:  # Renamed, so that the others keep their ids.
            name = f"never-{token['id']}"
            if token["content"] in spec["model"]["vocab"]:
                spec["model"]["vocab"][name] = spec["model"]["vocab"].pop(token["content"])
            token["content"] = name
    return Tokenizer.from_str(json.dumps(spec))


ORACLE = without_control_tokens()


def control_in(ids):
    return [token for token in TOKENIZER.convert_ids_to_tokens(list(ids)) if token in CONTROL]


def texts(*words):
    return st.lists(st.sampled_from([*words, *"<|> é\n", "im_end", "The answer"])).map("".join)


@given(texts(*CONTROL, *ORDINARY))
def test_escaped_text_has_the_tokens_that_it_would_have_if_there_were_no_control_tokens(text):
    wanted = ORACLE.encode(text, add_special_tokens=False).ids
    assert CHAT.encode(CHAT.control.escape(text)) == wanted


@given(texts(*ORDINARY))
def test_other_text_has_the_templates_own_tokens(text):
    wanted = TOKENIZER.apply_chat_template(
        [{"role": "user", "content": text}], add_generation_prompt=True, return_dict=False
    )
    assert CHAT.prompt_ids(text) == wanted


def test_a_unigram_vocabulary_does_not_spell_its_control_token_either():
    pieces = [("</s>", 0.0), *((letter, -5.0) for letter in "</s>a")]
    backend = Tokenizer(models.Unigram(pieces))
    chat = Chat(PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>"))
    assert chat.encode(chat.escape("a</s>") + "</s>") == [5, 1, 2, 3, 4, 0]


def test_of_a_prompt_only_the_templates_control_tokens_are_meant():
    forged = "".join(CONTROL)
    chat = Chat(TOKENIZER, Prompt(user="<|endoftext|>{problem} {hint}"))
    row = Row("1", forged, "2", extra={"hint": forged})
    ids = chat.prompt_ids(row, added=forged)
    assert control_in(ids) == ["<|im_start|>", "<|endoftext|>", "<|im_end|>", "<|im_start|>"]
    assert TOKENIZER.decode(ids).count(forged) == 3


def test_a_reference_keeps_its_think_tags_and_a_completion_its_last_eos_too():
    text = "<think>a<|im_end|></think><tool_call>b<|im_end|>"
    cue, target = CHAT.encode_parts("<|endoftext|>", CHAT.escape(text))
    assert (control_in(cue), control_in(target)) == (["<|endoftext|>"], ["<think>", "</think>"])
    assert TOKENIZER.decode(target) == text
    assert control_in(CHAT.encode_completion(text)) == ["<think>", "</think>", "<|im_end|>"]


def test_a_stored_conversation_has_the_structure_of_a_harmless_one():
    def structure(text):
        call = {"type": "function", "function": {"name": "f", "arguments": {"page": text}}}
        messages = [
            {"role": "assistant", "content": text, "tool_calls": [call]},
            {"role": "tool", "content": text + "</think>"},
            {"role": "assistant", "content": text},
        ]
        ids, _ = render(CHAT, messages)
        return control_in(ids), TOKENIZER.decode(ids).count(text)

    assert structure("".join([*tiny.SPECIAL, *STRUCTURE])) == structure("harmless")


@pytest.mark.parametrize("template", ["qwen2_5", "llama3_2", "gemma3", "gptoss", "phi4", "glm4moe"])
def test_a_turn_ends_where_trl_ends_it(template):
    tokenizer = tiny.tokenizer(template)
    tokenizer.eos_token = "<|endoftext|>"
    tokenizer.add_tokens(["<|eot_id|>", "<end_of_turn>", "<|end|>", "<|return|>"])
    wanted = {tokenizer.eos_token_id, get_chat_template_end_of_turn_token_id(tokenizer)} - {None}
    assert set(Chat(tokenizer).eos_ids) == wanted
