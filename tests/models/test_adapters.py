"""A merged model is the policy that was trained. peft's own unmerged model is the oracle."""

import json
import shutil

import peft
import pytest
import torch
from transformers import AutoModelForCausalLM

from rredcot.errors import RredcotError
from rredcot.models.model import Lora, Model
from tests import tiny

load = AutoModelForCausalLM.from_pretrained


def logits(model):
    with torch.no_grad():
        return model.eval()(torch.arange(40, 72)[None]).logits.float()


def error_in_update(model, base_folder, adapter, dtype=torch.float32):
    """Relative to what the adapter changes, on a base that is rounded to `dtype`."""
    base = load(base_folder, dtype=dtype).float()
    before = logits(base)
    wanted = logits(peft.PeftModel.from_pretrained(base, adapter))
    return ((logits(model) - wanted).norm() / (wanted - before).norm()).item()


@pytest.mark.parametrize("dtype", ["bfloat16", pytest.param("float16", marks=pytest.mark.full)])
def test_a_small_update_survives_however_it_is_loaded(cli, small, model_folder, dtype):
    lora = ["model.lora.rank=4", f"model.dtype={dtype}", "trainer.learning_rate=1e-6"]
    final = cli(*small, *lora, "estimator=none") / "final"
    loaded = [
        load(final),
        Model(path=str(final), dtype="fastest").load(),
        Model(path=str(final), dtype=dtype).load(),
        Model(path=str(final / "adapter")).load(),
        Model(path=str(final.with_name("checkpoint-2")), dtype="fastest").load(),
    ]
    for model in loaded:
        assert error_in_update(model, model_folder, final / "adapter", getattr(torch, dtype)) < 0.05


def save_adapter(folder, vocabulary=None, **options):
    """Return a random adapter on a tied model, having saved both in `folder`."""
    model = load(tiny.save(folder / "base", tie_word_embeddings=True))
    model.resize_token_embeddings(vocabulary, mean_resizing=False)
    adapted = peft.get_peft_model(model, peft.LoraConfig(r=4, task_type="CAUSAL_LM", **options))
    for weight in adapted.parameters():
        if weight.requires_grad:
            weight.data += 0.1 * torch.randn_like(weight)
    adapted.save_pretrained(folder / "lora")
    return adapted


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"target_modules": ["q_proj", "lm_head"]},
        {"target_modules": ["embed_tokens"]},
        {"target_modules": ["embed_tokens"], "ensure_weight_tying": True},
        {"target_modules": ["embed_tokens", "lm_head"], "vocabulary": 360},
        {"modules_to_save": ["lm_head"]},
        {"modules_to_save": ["embed_tokens", "lm_head"], "vocabulary": 360},
        {"trainable_token_indices": [50, 355], "vocabulary": 360},
        {"vocabulary": 344},
    ],
    ids=str,
)
def test_tied_and_resized_embeddings_merge_into_the_same_model(tmp_path, options):
    adapted = save_adapter(tmp_path, **options)
    with Model(path=str(tmp_path / "lora")).merged_for_now() as merged:
        torch.testing.assert_close(logits(merged.load()), logits(adapted), atol=1e-4, rtol=0)
        stored = load(merged.path)
        head, embedding = stored.get_output_embeddings(), stored.get_input_embeddings()
        assert head.weight.equal(embedding.weight) or not merged.config().tie_word_embeddings


@pytest.mark.parametrize(
    "change", [{"num_hidden_layers": 3}, {"num_hidden_layers": 1}, {"head_dim": 16}]
)
def test_an_adapter_of_another_model_is_refused_in_one_line(tmp_path, change):
    save_adapter(tmp_path)
    tiny.save(tmp_path / "base", **change)
    with (
        pytest.raises(RredcotError, match=r"^The adapter .* cannot be merged .* that model\.$"),
        Model(path=str(tmp_path / "lora")).merged_for_now(),
    ):
        pass


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (["q_proj", "v_prj"], "'v_prj'. Did you mean 'v_proj'"),
        (["embed_tokens", "q_proj"], "embed_tokens', whose weights are the output layer's"),
        (".*(q_proj|lm_head)", "whose weights are the output layer's"),
        (["q_proj", "input_layernorm"], "not supported"),
    ],
)
def test_one_wrong_target_among_right_ones_is_refused(tmp_path, targets, message):
    folder = tiny.save(tmp_path, tie_word_embeddings=True)
    with pytest.raises(RredcotError, match=message):
        Model(path=str(folder), lora=Lora(rank=4, targets=targets)).check_lora()


def test_fused_experts_and_an_untied_embedding_are_targets(tmp_path):
    folder = tiny.save(tmp_path, "qwen3_moe", num_experts=4, moe_intermediate_size=16)
    targets = ["embed_tokens", "q_proj", "gate_proj", "up_proj", "down_proj"]
    Model(path=str(folder), lora=Lora(rank=4, targets=targets)).check_lora()
    with pytest.raises(RredcotError, match="'dwn_proj'"):
        Model(path=str(folder), lora=Lora(rank=4, targets=[*targets, "dwn_proj"])).check_lora()


def test_an_adapters_context_is_known_without_merging(tmp_path, monkeypatch):
    monkeypatch.setenv("RREDCOT_CACHE", str(tmp_path / "cache"))
    save_adapter(tmp_path)
    assert Model(path=str(tmp_path / "lora")).context_length() == 2048
    assert not (tmp_path / "cache").exists()


def test_no_kernels_are_swapped_in_whatever_the_librarys_default(model_folder, monkeypatch):
    def with_kernels(path, **options):
        return load(path, **{"use_kernels": True} | options)

    monkeypatch.setattr(AutoModelForCausalLM, "from_pretrained", with_kernels)
    assert not Model(path=str(model_folder)).load().use_kernels


def test_a_second_stage_needs_neither_the_cache_nor_the_first(cli, small, tmp_path, monkeypatch):
    monkeypatch.setenv("RREDCOT_CACHE", str(tmp_path / "cache"))
    first = save_adapter(tmp_path)
    stage = ["model.path=lora", "model.lora.rank=4", "estimator=none"]
    run = cli(*small, *stage)
    for name in "cache", "lora", "base":
        shutil.rmtree(tmp_path / name)
    for adapter in run / "checkpoint-2", run / "final" / "adapter":
        base = json.loads((adapter / "adapter_config.json").read_text())["base_model_name_or_path"]
        torch.testing.assert_close(logits(load(base)), logits(first), atol=1e-4, rtol=0)
        assert error_in_update(load(run / "final"), base, adapter) < 0.01
        assert logits(Model(path=str(adapter)).load()).equal(logits(load(run / "final")))
