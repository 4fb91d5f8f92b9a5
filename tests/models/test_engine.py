from collections import Counter

import pytest

from rredcot.models.chat import Chat
from rredcot.rollout.engine import Request, Sampling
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


def test_pieces_spell_the_text_with_characters_of_several_tokens():
    chat, text = Chat(tiny.tokenizer()), "a 你好😀\n</think> é\ufffd"
    ids = chat.encode(text)
    assert len(chat.pieces(ids)) == len(ids)
    assert chat.decode([*ids, *chat.eos_ids]) == text
