"""Folders with the sizes of the paper's models and a small tokenizer, but no weights."""

from transformers import AutoConfig

from tests import tiny

SIZES = {
    "qwen3_4b": {
        "model_type": "qwen3",
        "hidden_size": 2560,
        "intermediate_size": 9728,
        "num_hidden_layers": 36,
        "num_attention_heads": 32,
        "num_key_value_heads": 8,
        "head_dim": 128,
        "tie_word_embeddings": True,
        "max_position_embeddings": 262_144,
    },
    "r1_1p5b": {
        "model_type": "qwen2",
        "hidden_size": 1536,
        "intermediate_size": 8960,
        "num_hidden_layers": 28,
        "num_attention_heads": 12,
        "num_key_value_heads": 2,
        "max_position_embeddings": 131_072,
    },
}


def save(folder, name):
    AutoConfig.for_model(vocab_size=151_936, **SIZES[name]).save_pretrained(folder)
    tiny.tokenizer().save_pretrained(folder)
    return folder
