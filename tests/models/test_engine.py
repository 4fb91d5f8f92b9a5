from collections import Counter

import pytest
from peft import LoraConfig, get_peft_model

from rredcot.models.chat import Chat
from rredcot.rollout.engine import Request, Sampling, between_turns
from rredcot.rollout.transformers import TransformersEngine
from tests import oracles, tiny


def test_samples_follow_the_models_filtered_distribution():
    model = tiny.model()
    model.generation_config.repetition_penalty = 5.0  # A model's own settings must not leak in.
    top = (oracles.next_token_logps(model, [7, 8])[-1] / 0.6).topk(3)
    requests = [Request([7, 8], 1, seed) for seed in range(3000)]
    stream = TransformersEngine(model, [3], 3000).stream(
        requests, Sampling(temperature=0.6, top_k=3)
    )
    counts = Counter(completion.ids[0] for _, completion in stream)
    assert set(counts) == set(top.indices.tolist())
    found = [counts[token] / 3000 for token in top.indices.tolist()]
    assert found == pytest.approx(top.values.softmax(0).tolist(), abs=0.03)


def test_a_sample_does_not_depend_on_its_batch():
    model = tiny.model()
    requests = [Request(range(5, 8 + i), 3 + i, seed=i) for i in range(5)]
    alone, together = (
        dict(TransformersEngine(model, [3], size).stream(requests, Sampling())) for size in (1, 8)
    )
    assert alone == together
    assert [len(alone[i].ids) for i in range(5)] == [3, 4, 5, 6, 7]


STORED = {
    "no_repeat_ngram_size": 1,
    "min_new_tokens": 30,
    "suppress_tokens": list(range(100, 300)),
    "forced_eos_token_id": 3,
    "num_beams": 2,
    "stop_strings": ["never"],
}


@pytest.mark.parametrize("lora", [False, True])
def test_a_checkpoints_generation_config_has_no_effect_and_is_kept(lora):
    model = (
        get_peft_model(tiny.model(), LoraConfig(task_type="CAUSAL_LM")) if lora else tiny.model()
    )
    requests = [Request([7, 8], 30, seed) for seed in range(8)]
    engine = TransformersEngine(model, range(3, 20))
    wanted = dict(engine.stream(requests, Sampling()))
    vars(model.generation_config).update(STORED)
    assert dict(engine.stream(requests, Sampling())) == wanted
    assert STORED.items() <= model.generation_config.to_dict().items()


def test_each_sample_ends_with_the_token_that_completes_a_stop_string():
    model, chat = tiny.model(vocab_size=340), Chat(tiny.tokenizer())
    requests = [Request([7, 8], 20, seed) for seed in range(8)]
    free = dict(TransformersEngine(model, [3]).stream(requests, Sampling()))
    spelt = [chat.decode(free[row].ids[4:7]) for row in free]
    chat.stop_strings = [text for text in spelt if text.isascii()] + ["e"]
    assert len(chat.stop_strings) > 1
    for row, found in TransformersEngine(model, [3], stop=chat.stop).stream(requests, Sampling()):
        starts = [free[row].ids[:n] for n in range(1, 21)]
        stopped = [s for s in starts if any(text in chat.decode(s) for text in chat.stop_strings)]
        assert found.ids == next(iter(stopped), free[row].ids)
        assert found.truncated == (free[row].truncated and not stopped)


@pytest.mark.parametrize("family", ["granite", "mistral", "lfm2"])
def test_later_turns_are_the_same_with_a_kept_cache_which_reads_each_token_about_once(family):
    model, read = tiny.family(family), []
    model.get_input_embeddings().register_forward_hook(lambda _, ids, __: read.append(ids[0]))

    def episodes():
        read.clear()
        rows = [list(range(5, 8 + 4 * i)) for i in range(4)]
        for turn in range(12):
            going_on = rows[: 4 - turn // 4]
            requests = [Request(row, 1 + (i + turn) % 3, turn) for i, row in enumerate(going_on)]
            for i, completion in TransformersEngine(model, [3]).stream(requests, Sampling()):
                rows[i] = rows[i] + completion.ids + [20 + turn] * (2 + i)
        return rows, sum(ids.shape[1] for ids in read)

    wanted, _ = episodes()
    with between_turns():
        found, columns = episodes()
    assert found == wanted
    if family == "granite":  # The others' caches cannot be shifted.
        assert columns < 2 * max(map(len, found))


def test_pieces_spell_the_text_with_characters_of_several_tokens():
    chat, text = Chat(tiny.tokenizer()), "a 你好😀\n</think> é\ufffd"
    ids = chat.encode(text)
    assert len(chat.pieces(ids)) == len(ids)
    assert chat.decode([*ids, *chat.eos_ids]) == text
