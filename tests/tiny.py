"""Real transformers and tokenizers, small enough to build in a test."""

from copy import deepcopy
from pathlib import Path

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

CORPUS = [
    "First add 2 and 3.\nThat gives 5.\n\nWait, check it again. But the sum is right.\n",
    "Final answer:\n\\boxed{-12}\nHere is the full solution.\n\nThe answer is \\boxed{-5}.",
] * 3
SPECIAL = ["<pad>", "<s>", "<|im_start|>", "<|im_end|>", "<|endoftext|>"]
CHATML = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


def trl_template(name):
    """The path of a real chat template, such as `deepseek_r1_distill`."""
    import trl

    return Path(trl.__file__).parent / "chat_templates" / f"{name}.jinja"


def tokenizer(template=None, *, think_tokens=True):
    """A byte-level BPE tokenizer that adds BOS, with ChatML or one of TRL's templates."""
    bpe = Tokenizer(models.BPE())
    bpe.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    bpe.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=340,
        special_tokens=SPECIAL,
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    bpe.train_from_iterator(CORPUS, trainer)
    bpe.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 1)])
    result = PreTrainedTokenizerFast(
        tokenizer_object=bpe,
        pad_token="<pad>",
        bos_token="<s>",
        eos_token="<|im_end|>",
        padding_side="left",
    )
    if think_tokens:
        result.add_tokens(["<think>", "</think>"])
    result.chat_template = trl_template(template).read_text("utf-8") if template else CHATML
    return result


def model(architecture="qwen3", *, seed=0, **overrides):
    """A random model with weights large enough for its context to matter."""
    sizes = {
        "vocab_size": 352,
        "hidden_size": 32,
        "intermediate_size": 64,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
        "head_dim": 8,
        "max_position_embeddings": 2048,
        "initializer_range": 0.2,
        "pad_token_id": 0,
        "bos_token_id": 1,
        "eos_token_id": 3,
    }
    torch.manual_seed(seed)
    config = AutoConfig.for_model(architecture, **sizes | overrides)
    return AutoModelForCausalLM.from_config(config).eval()


WINDOWED = {"sliding_window": 8, "layer_types": ["sliding_attention", "full_attention"]}
LINEAR = {
    "layer_types": ["linear_attention", "full_attention"],
    "linear_key_head_dim": 8,
    "linear_value_head_dim": 8,
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 4,
}
EXPERTS = {"num_experts_per_tok": 2}
LONGROPE = {"rope_type": "longrope", "rope_theta": 1e4, "original_max_position_embeddings": 128}
# What sets each apart from a plain transformer.
FAMILIES = {
    "smollm3": {"no_rope_layers": [1, 0]},
    "mistral": {"sliding_window": 8},
    "gemma2": {"sliding_window": 8, "final_logit_softcapping": 2.0},
    "gemma3_text": WINDOWED,
    "gemma4_text": WINDOWED | {"vocab_size_per_layer_input": 352, "hidden_size_per_layer_input": 8},
    "olmo3": WINDOWED,
    "gpt_oss": WINDOWED | EXPERTS | {"num_local_experts": 4},
    "lfm2": {"layer_types": ["conv", "full_attention"]},
    "qwen3_5_text": LINEAR,
    "qwen3_next": LINEAR | EXPERTS | {"num_experts": 4, "moe_intermediate_size": 16},
    "granite": {"logits_scaling": 2.0},
    "glm4": {},
    "phi3": {
        "original_max_position_embeddings": 128,
        "rope_parameters": LONGROPE | {"short_factor": [1.0] * 4, "long_factor": [3.0] * 4},
    },
    "mamba2": {"num_heads": 8, "n_groups": 1, "state_size": 8, "chunk_size": 16},
}


def family(name, **overrides):
    return model(name, **deepcopy(FAMILIES[name]) | overrides)


def save(folder, architecture="qwen3", template=None, **overrides):
    """Write a model and its tokenizer to `folder`, and return it."""
    model(architecture, **overrides).save_pretrained(folder)
    tokenizer(template).save_pretrained(folder)
    return folder
