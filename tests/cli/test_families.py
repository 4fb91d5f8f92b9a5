"""Small random models of each family train, through real vLLM where its CPU build has them."""

from importlib.util import find_spec
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModelForImageTextToText

from rredcot.models.model import Model
from rredcot.training.engine import match_served_names
from tests import tiny
from tests.cli.commands import finish_forked, lines
from tests.cli.test_vllm import GAP

pytestmark = pytest.mark.full

SERVED = {"hidden_size": 128, "head_dim": 32, "initializer_range": 0.05}
FOR_VLLM = {
    "qwen3_5_text": {"linear_key_head_dim": 128, "linear_value_head_dim": 128},
    "lfm2": {"conv_dim": 128, "block_dim": 128},
}
VISION = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}
WRAPPERS = {
    "qwen3_5": (
        "qwen3_5_text",
        {"hidden_size": 32, "depth": 1, "num_heads": 2, "out_hidden_size": 128},
    ),
    "gemma3": (
        "gemma3_text",
        VISION | {"num_attention_heads": 2, "image_size": 28, "patch_size": 14},
    ),
    "mistral3": ("mistral", VISION | {"model_type": "pixtral", "num_attention_heads": 2}),
}


def saved(folder, name):
    inner, vision = WRAPPERS.get(name, (name, None))
    model = tiny.family(inner, **SERVED, **FOR_VLLM.get(inner, {}))
    if vision:
        config = AutoConfig.for_model(
            name, text_config=model.config.to_dict(), vision_config=vision
        )
        torch.manual_seed(0)
        model = AutoModelForImageTextToText.from_config(config)
    model.save_pretrained(folder)
    tiny.tokenizer().save_pretrained(folder)
    return folder


@pytest.mark.parametrize(
    "name", ["smollm3", "gemma3_text", "olmo3", "lfm2", "qwen3_5_text", "gpt_oss", *WRAPPERS]
)
def test_two_steps(cli, small, tmp_path, name, capsys):
    run = cli(*small, f"model.path={saved(tmp_path / 'model', name)}")
    assert all(
        line["grad_norm"] > 0 < line["credit/scored"] for line in lines(run / "metrics.jsonl")
    )
    assert "exact but slow" not in capsys.readouterr().err


VISUAL = pytest.mark.skipif(not find_spec("torchvision"), reason="vLLM's class imports torchvision")


@pytest.mark.parametrize(
    "name",
    [
        "smollm3",
        "gemma3_text",
        "olmo3",
        pytest.param("qwen3_5", marks=VISUAL),
        pytest.param("gemma3", marks=VISUAL),
    ],
)
def test_vllm_follows_the_weights(small, tmp_path, name):
    dtype, gap = (
        ("bfloat16", 0.03) if name == "qwen3_5" else ("float32", 1e-3)
    )  # As its kernel needs.
    command = [*small, f"model.path={saved(tmp_path / 'model', name)}", "rollout=vllm"]
    command += [f"rollout.engine.dtype={dtype}", "trainer.learning_rate=0.02"]
    finish_forked(*command, f"output_dir={tmp_path / 'run'}")
    assert all(
        line[GAP] < gap < line["grad_norm"] for line in lines(tmp_path / "run/metrics.jsonl")
    )


def test_a_text_models_weights_go_to_vllm_under_the_checkpoints_names(tmp_path):
    folder = saved(tmp_path, "qwen3_5")
    model = Model(path=str(folder)).load()
    generation = SimpleNamespace(_iter_named_params=model.named_parameters)
    args = SimpleNamespace(trust_remote_code=False)
    match_served_names(
        SimpleNamespace(model=model, use_vllm=True, args=args, vllm_generation=generation), {}
    )
    stored = {name for name in load_file(folder / "model.safetensors") if "visual" not in name}
    assert {name for name, _ in generation._iter_named_params()} == stored
