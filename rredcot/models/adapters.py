"""LoRA adapters: their folders, the layers that they may go on, and merging them into a model."""

import hashlib
import re
import warnings
from pathlib import Path
from typing import Any

from rredcot.errors import RredcotError, did_you_mean, require
from rredcot.files import read_json, write_json

_CONFIG = "adapter_config.json"
# Ours, since peft's config has no key for the precision of the base.
_BASE = "adapter_base.json"
# The subfolder in which a merged model keeps its adapter.
ADAPTER = "adapter"


def is_adapter(folder: Path) -> bool:
    return (folder / _CONFIG).exists() and not (folder / "config.json").exists()


def base_of(adapter: Path) -> str:
    require("peft", extra="lora", needed_by=f"The adapter {adapter}")
    if not (base := read_json(adapter / _CONFIG).get("base_model_name_or_path")):
        raise RredcotError(f"{adapter / _CONFIG} names no base_model_name_or_path. Add it.")
    return base


def revision_of(adapter: Path) -> str | None:
    return read_json(adapter / _CONFIG).get("revision")


def record_base_dtype(adapter: Path, dtype: str) -> None:
    write_json(adapter / _BASE, {"dtype": dtype})


def base_dtype_of(adapter: Path) -> Any:
    """Return the dtype to which the base was rounded in training, or None if it is unknown."""
    return read_json(adapter / _BASE)["dtype"] if (adapter / _BASE).exists() else None


def stamp(adapter: Path, base_dtype: str) -> str:
    """Return a name that changes with the adapter's files."""
    files = [(f.name, f.stat().st_size, f.stat().st_mtime_ns) for f in adapter.glob("adapter_*")]
    digest = hashlib.sha256(repr((str(adapter.resolve()), sorted(files), base_dtype)).encode())
    return f"merged-{digest.hexdigest()[:12]}"


def check_targets(skeleton: Any, config: Any) -> None:
    """Raise unless each target of a `LoraConfig` names layers that LoRA can go on."""
    import torch
    from peft import get_peft_model

    head = skeleton.get_output_embeddings()
    weights = {n: part.weight for n, part in skeleton.named_modules() if hasattr(part, "weight")}
    refusal = None
    try:
        # peft takes the names of fused experts out of the targets.
        with torch.device("meta"), warnings.catch_warnings(action="ignore"):
            get_peft_model(skeleton, config)
    except ValueError as error:
        refusal = str(error).splitlines()[0]

    targets = config.target_modules
    if isinstance(targets, str):
        patterns = {targets: targets}
    else:
        patterns = {target: rf"(.*\.)?{re.escape(target)}" for target in sorted(targets)}
    for target, pattern in patterns.items():
        found = [weight for name, weight in weights.items() if re.fullmatch(pattern, name)]
        cannot = f"model.lora.targets: LoRA cannot go on '{target}'"
        if not found:
            hint = did_you_mean(target, {name.rpartition(".")[2] for name in weights})
            raise RredcotError(f"{cannot}. {hint}")
        if any(weight is head.weight for weight in found):
            raise RredcotError(f"{cannot}, whose weights are the output layer's. Leave it out.")
    if refusal:
        raise RredcotError(f"model.lora.targets: {refusal}")


def merge(base: Any, adapter: Path) -> Any:
    """Return `base` plus the adapter, in float32: half precision would round the update away."""
    import torch
    from peft import PeftModel
    from safetensors import SafetensorError

    if getattr(base, "is_quantized", False):
        base = base.dequantize()
    base = base.float()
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
    except (
        AttributeError,
        OSError,
        RuntimeError,
        SafetensorError,
        UserWarning,
        ValueError,
    ) as error:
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
