"""LoRA adapters: their folders, the layers that they may go on, and merging them into a model."""

import shutil
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from rredcot.errors import RredcotError, did_you_mean, require
from rredcot.files import read_json, write_json

# The subfolder in which a merged model keeps its adapter.
ADAPTER = "adapter"
_CONFIG = "adapter_config.json"
# Our own file, since peft's config has no key for the precision of the base.
_BASE = "adapter_base.json"


def is_adapter(folder: Path) -> bool:
    return (folder / _CONFIG).exists() and not (folder / "config.json").exists()


def record_base_dtype(adapter: Path, dtype: str) -> None:
    write_json(adapter / _BASE, {"dtype": dtype})


def base_of(adapter: Path) -> dict[str, Any]:
    """Return the `path` and `revision` of an adapter's base, and its `dtype` if we trained it."""
    require("peft", extra="lora", needed_by=f"The adapter {adapter}")
    config = read_json(adapter / _CONFIG)
    path = config.get("base_model_name_or_path")
    if not path:
        raise RredcotError(f"{adapter / _CONFIG} names no base_model_name_or_path. Add it.")
    recorded = read_json(adapter / _BASE) if (adapter / _BASE).exists() else {}
    return {"path": path, "revision": config.get("revision"), **recorded}


def copy_adapter(adapter: Path, folder: Path) -> None:
    """Copy the adapter's own files, and none of a checkpoint's others."""
    folder.mkdir(exist_ok=True)
    for file in adapter.glob("adapter_*"):
        shutil.copy(file, folder)


def check_targets(skeleton: Any, config: Any) -> None:
    """Raise unless each target of a `LoraConfig` names layers that LoRA can go on."""
    import torch
    from peft import get_peft_model

    head = skeleton.get_output_embeddings()
    weights = {name: getattr(layer, "weight", None) for name, layer in skeleton.named_modules()}
    try:
        with torch.device("meta"), warnings.catch_warnings(action="ignore"):
            adapted = get_peft_model(skeleton, config).targeted_module_names
    except ValueError as error:
        _check_names(config.target_modules, weights)
        raise RredcotError(f"model.lora.targets: {str(error).splitlines()[0]}") from None
    # peft is content once it finds one name of a list. The names are checked after it has run,
    # because it takes those of fused experts out of the list.
    _check_names(config.target_modules, weights)
    for name in adapted:
        if weights[name] is head.weight:
            raise RredcotError(
                f"model.lora.targets: LoRA cannot go on '{name}', whose weights are the output "
                "layer's. Leave it out."
            )


def _check_names(targets: str | set[str], layers: Collection[str]) -> None:
    for target in () if isinstance(targets, str) else targets:
        if not any(f".{layer}".endswith(f".{target}") for layer in layers):
            hint = did_you_mean(target, {layer.rpartition(".")[2] for layer in layers})
            raise RredcotError(f"model.lora.targets: no layer is called '{target}'. {hint}")


def merge(base: Any, adapter: Path) -> Any:
    """Return `base` plus the adapter, in float32: half precision would round the update away."""
    import torch
    from peft import PeftModel

    if getattr(base, "is_quantized", False):
        base = base.dequantize()
    base.float()
    try:
        _resize_embeddings(base, adapter)
        with warnings.catch_warnings():
            # peft only warns of layers that do not fit. It also saves embeddings under two keys.
            warnings.filterwarnings("error", r"Found .*(missing adapter keys|\.lora_)")
            adapted = PeftModel.from_pretrained(base, adapter, torch_device="cpu")
        # An update to one of two tied layers must not reach the other. peft then unties them.
        for layer in base.get_input_embeddings(), base.get_output_embeddings():
            if hasattr(layer, "base_layer"):
                layer.base_layer.weight = torch.nn.Parameter(layer.base_layer.weight.clone())
        merged = adapted.merge_and_unload()
    except Exception as error:  # peft, torch and safetensors each refuse in their own ways.
        raise RredcotError(
            f"The adapter {adapter} cannot be merged into {base.name_or_path} "
            f"({' '.join(str(error).split()):.200}). Give a LoRA adapter of that model."
        ) from error
    # Of a multimodal model, vLLM reads this config, which peft does not update.
    if not getattr(merged.config, "tie_word_embeddings", True):
        merged.config.get_text_config().tie_word_embeddings = False
    return merged


def _resize_embeddings(base: Any, adapter: Path) -> None:
    """An adapter that was trained with added tokens holds the whole embedding, in its new size."""
    from peft import load_peft_weights

    embedding = base.get_input_embeddings()
    name = next(name for name, layer in base.named_modules() if layer is embedding)
    for key, saved in load_peft_weights(str(adapter), device="cpu").items():
        if f".{name}." in key and key.endswith(".weight"):
            base.resize_token_embeddings(len(saved), mean_resizing=False)
