import json

import gguf
import pytest
import torch

from rredcot import RredcotError
from rredcot.models.model import Model
from tests import tiny


def write(path, model, tokenizer):
    """Store a Qwen2 model by the format's own library, with its layers in 8 bits."""
    config, writer = model.config, gguf.GGUFWriter(path, "qwen2")
    writer.add_name("tiny")
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    merges = json.loads(tokenizer.backend_tokenizer.to_str())["model"]["merges"]
    writer.add_tokenizer_model("gpt2")
    writer.add_token_list(tokenizer.convert_ids_to_tokens(range(len(tokenizer))))
    writer.add_token_types([3 if i < len(tiny.SPECIAL) else 1 for i in range(len(tokenizer))])
    writer.add_token_merges([" ".join(pair) for pair in merges])
    writer.add_eos_token_id(tokenizer.eos_token_id)
    writer.add_chat_template(tokenizer.chat_template)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.QWEN2, config.num_hidden_layers)
    for name, weight in model.state_dict().items():
        kind = gguf.GGMLQuantizationType["Q8_0" if name.endswith("proj.weight") else "F32"]
        stored = names.get_name(name, try_suffixes=(".weight", ".bias"))
        writer.add_tensor(stored, gguf.quantize(weight.numpy(), kind), raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def test_a_quantised_file_becomes_a_model_that_can_be_trained_and_saved(tmp_path, monkeypatch):
    monkeypatch.setenv("RREDCOT_CACHE", str(tmp_path))
    tokenizer = tiny.tokenizer(think_tokens=False)
    source = tiny.model("qwen2", vocab_size=len(tokenizer))
    write(tmp_path / "tiny.gguf", source, tokenizer)
    model = Model(path=str(tmp_path / "tiny.gguf"))
    loaded = model.load(place=False)
    torch.testing.assert_close(loaded.state_dict(), source.state_dict(), atol=0.005, rtol=0)
    assert all(weight.requires_grad for weight in loaded.parameters())
    loaded.save_pretrained(tmp_path / "saved")
    assert "quantization" not in (tmp_path / "saved" / "config.json").read_text()
    assert model.chat().encode("First add") == tokenizer.encode("First add")[1:]


@pytest.mark.parametrize("content", [b"<html>Not found</html>", b"GGUF\x03\0\0\0\x01"])
def test_a_page_in_place_of_the_file_or_a_cut_header_is_refused(tmp_path, content):
    (tmp_path / "model.gguf").write_bytes(content)
    with pytest.raises(RredcotError, match="cannot be read as a GGUF file"):
        Model(path=str(tmp_path / "model.gguf")).locate()
