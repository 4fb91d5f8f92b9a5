"""What the `model` group points at: how a model is loaded, and how it is run outside training."""

import hashlib
import logging
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from pydantic import NonNegativeInt

from rredcot.errors import RredcotError, require
from rredcot.files import cache_folder, sampled_digest
from rredcot.models.adapters import ADAPTER, base_of, check_targets, copy_adapter, is_adapter, merge
from rredcot.models.chat import Chat, Cues, Prompt
from rredcot.models.locate import cached_folder, check_path, hub_snapshot, locate
from rredcot.models.sampling import Sampling, stop_strings_in
from rredcot.settings import Positive, settings

log = logging.getLogger(__name__)


@settings
class Lora:
    """LoRA through peft. Rank 0 trains all weights."""

    rank: NonNegativeInt = 0
    alpha: Positive = 32
    targets: str | list[str] = "all-linear"

    def peft_config(self, **options: Any) -> Any:
        if not self.rank:
            return None
        from peft import LoraConfig

        targets = self.targets
        # peft reads a text as a pattern for the whole path, which a bare name never matches.
        if isinstance(targets, str) and re.fullmatch(r"[\w, ]+", targets):
            targets = re.findall(r"\w+", targets)
        return LoraConfig(
            task_type="CAUSAL_LM",
            r=self.rank,
            lora_alpha=self.alpha,
            target_modules=targets,
            **options,
        )


@settings
class Model:
    """A causal language model: a Hub id, a folder, a LoRA adapter's folder or a `.gguf` file.

    `conf/model/hf.yaml` explains the fields.
    """

    path: str
    revision: str | None = None
    dtype: Literal["float32", "bfloat16", "float16", "fastest"] = "float32"
    attention: str = "sdpa"
    trust_remote_code: bool = False
    chat_template: str | None = None
    template_kwargs: dict[str, Any] = field(default_factory=dict)
    response_template: dict[str, Any] | None = None
    prompt: Prompt = field(default_factory=Prompt)
    cues: Cues = field(default_factory=Cues)
    sampling: Sampling = field(default_factory=Sampling)
    lora: Lora = field(default_factory=Lora)

    # Checks.

    def check(self) -> None:
        """Raise for what is missing, without loading or downloading anything."""
        self.check_weights()
        self._chat_template()
        if self.lora.rank:
            require("peft", extra="lora", needed_by="model.lora")

    def check_weights(self) -> None:
        check_path(self.path, "model.path", self.revision)

    def check_lora(self) -> None:
        """Raise for a wrong LoRA target. That needs the model's config, but no weights."""
        if self.lora.rank and self.lora.targets != "all-linear":
            check_targets(self.skeleton(), self.lora.peft_config())

    # Which weights these are.

    @property
    def is_merged(self) -> bool:
        """Whether the weights are a base plus an adapter, whose update only float32 can hold."""
        return is_adapter(self._local) or is_adapter(self._local / ADAPTER)

    @property
    def loaded_dtype(self) -> str:
        if self.is_merged:
            return "float32"
        return _fastest_dtype() if self.dtype == "fastest" else self.dtype

    def pinned(self) -> dict[str, str]:
        """Return the arguments with which a loader takes the chosen revision."""
        return {"revision": self.revision} if self.revision else {}

    def commit(self) -> str | None:
        """Return the commit that a Hub id stands for on this machine."""
        snapshot = hub_snapshot(self.path, self.revision)
        return snapshot.name if snapshot else None

    def fingerprint(self) -> str:
        """Return a text that changes whenever the model's files are written."""
        stamps = _stamps(Path(self.locate()).glob("*"))
        return repr((stamps or self.path + (self.revision or ""), self.loaded_dtype))

    def weights_digest(self) -> str | None:
        """Return a text that tells these weights from others, and is the same for a copy."""
        if self._local.is_file():
            return sampled_digest([self._local])
        files = {*self._local.glob("*.safetensors"), *self._local.glob("*.bin")}
        files.discard(self._local / "training_args.bin")
        return sampled_digest(sorted(files)) if files else self.commit()

    # Loading.

    def locate(self) -> str:
        """Return a folder or Hub id that any engine can load. An adapter is merged, once."""
        if not is_adapter(self._local):
            return locate(self.path)
        files = _stamps(self._local.glob("adapter_*"))
        version = repr((str(self._local.resolve()), files, self._base().loaded_dtype))
        name = f"merged-{hashlib.sha256(version.encode()).hexdigest()[:12]}"
        return str(cached_folder(name, self._merge_into_base))

    def config(self) -> Any:
        from transformers import AutoConfig

        return self._pretrained(AutoConfig)

    def context_length(self) -> int | None:
        if is_adapter(self._local):  # There is no need to merge it for this.
            return self._base().context_length()
        return getattr(self.config().get_text_config(), "max_position_embeddings", None)

    def chat(self) -> Chat:
        return self.chat_from(None)

    def chat_from(self, checkpoint: Path | None) -> Chat:
        """Return the chat with a checkpoint's tokenizer, which has its run's template already."""
        from transformers import AutoTokenizer, GenerationConfig

        tokenizer = self._pretrained(AutoTokenizer, checkpoint, padding_side="left")
        if len(tokenizer) <= len(tokenizer.all_special_ids):
            raise RredcotError(f"{self.locate()} holds no tokenizer. Save one beside the weights.")
        if self.chat_template and not checkpoint:
            tokenizer.chat_template = self._chat_template()
        if self.response_template:
            tokenizer.response_template = self.response_template
        try:
            stored = GenerationConfig.from_pretrained(self.locate(), revision=self.revision)
        except OSError:  # The file is optional.
            stored = GenerationConfig.from_model_config(self.config())
        eos_ids, stop_strings = stored.eos_token_id, stop_strings_in(vars(stored))
        return Chat(tokenizer, self.prompt, self.cues, eos_ids, self.template_kwargs, stop_strings)

    def load(self, *, place: bool = True) -> Any:
        """Load the weights, on the accelerator unless a trainer is to `place` them."""
        import torch

        dtype = self.loaded_dtype
        if dtype != self.dtype:
            log.info("For these weights on this machine, model.dtype=%s is %s.", self.dtype, dtype)
        model = self._pretrained(
            self._loader(),
            dtype=dtype,
            # Given none, transformers takes SDPA, or else, as for gpt-oss, what the model has.
            attn_implementation=None if self.attention == "sdpa" else self.attention,
            use_kernels=False,  # They would be swapped in and out at every `train()` and `eval()`.
        )
        if not torch.cuda.is_available():
            # Given each row's last position as a slice, a CPU copies a frozen head for every row.
            model.get_output_embeddings().register_forward_pre_hook(_contiguous)
        elif place:
            if dtype == "float32" and not self.is_merged and torch.cuda.is_bf16_supported():
                model.forward = torch.autocast("cuda", torch.bfloat16)(model.forward)
            model.cuda()
        return model

    def skeleton(self) -> Any:
        """Return the model's structure, with no weights."""
        import torch
        from transformers.modeling_utils import set_zero3_state

        # Under ZeRO-3 a new model is sharded at once, unless that seems to have been done.
        with torch.device("meta"), set_zero3_state():
            return self._loader().from_config(
                self.config(), dtype=self.loaded_dtype, trust_remote_code=self.trust_remote_code
            )

    @property
    def _local(self) -> Path:
        return Path(self.path).expanduser()

    def _chat_template(self) -> str | None:
        if not self.chat_template or "{{" in self.chat_template:
            return self.chat_template
        try:
            return Path(self.chat_template).read_text("utf-8")
        except (OSError, UnicodeError) as error:
            raise RredcotError(f"model.chat_template: {error}. Give a Jinja file.") from None

    def _loader(self) -> Any:
        """A multimodal model with no text-only class is loaded whole, and given only text."""
        import transformers

        kind = type(self.config())
        is_multimodal = kind in transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING
        if is_multimodal and kind not in transformers.MODEL_FOR_CAUSAL_LM_MAPPING:
            return transformers.AutoModelForImageTextToText
        return transformers.AutoModelForCausalLM

    def _pretrained(self, loader: Any, path: Path | None = None, **options: Any) -> Any:
        from safetensors import SafetensorError

        source = str(path or self.locate())
        try:
            return loader.from_pretrained(
                source, trust_remote_code=self.trust_remote_code, **self.pinned(), **options
            )
        except (OSError, ValueError, ImportError, SafetensorError) as error:
            raise RredcotError(f"The model {source} could not be loaded: {error}") from error

    # Adapters.

    def save_merged(self, adapter: Path, folder: Path) -> None:
        """Save this model with a LoRA adapter merged in. It is loaded anew, on the CPU."""
        merge(self.load(place=False), adapter).save_pretrained(folder)

    @contextmanager
    def merged_for_now(self) -> Iterator["Model"]:
        """Yield this model without leaving an adapter's merged copy in the cache."""
        if not is_adapter(self._local):
            yield self
            return
        cache_folder().mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix="merged-", dir=cache_folder()) as folder:
            self._merge_into_base(Path(folder))
            yield replace(self, path=folder)

    def _base(self) -> "Model":
        """Return the model that this adapter goes on, as it was in training."""
        return replace(self, **base_of(self._local))

    def _merge_into_base(self, folder: Path) -> None:
        """Write this adapter and its base to `folder`, in the form of a run's `final/`."""
        from transformers import AutoTokenizer

        adapter, base = self._local, self._base()
        log.info("Merging %s into %s.", adapter, base.path)
        base.save_merged(adapter, folder)
        copy_adapter(adapter, folder / ADAPTER)
        has_tokenizer = (adapter / "tokenizer_config.json").exists()
        base._pretrained(AutoTokenizer, adapter if has_tokenizer else None).save_pretrained(folder)


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """Borrow a model from its trainer, with dropout and gradient checkpointing switched off."""
    from rredcot.models.attention import avoid_cudnn_attention  # A config need not import torch.

    avoid_cudnn_attention()
    was_training = model.training
    model.eval()
    try:
        yield
    finally:
        model.train(was_training)
        # FSDP2 keeps the head gathered for a backward pass. None follows, and TRL's weight sync
        # expects shards.
        for module in model.modules():
            if hasattr(module, "reshard"):
                module.reshard()


def cpu_has_bfloat16() -> bool:
    """Without the instructions, products in it take up to six times as long as in float32."""
    import torch

    features = torch.cpu.get_capabilities()
    return any(map(features.get, ["avx512_bf16", "amx_bf16", "bf16"]))  # The last is Arm's.


def _fastest_dtype() -> str:
    import torch

    if torch.cuda.is_available():
        is_native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        is_native = cpu_has_bfloat16()
    return "bfloat16" if is_native else "float32"


def _stamps(files: Iterable[Path]) -> list[tuple[str, int, int]]:
    return sorted((file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files)


def _contiguous(head: Any, inputs: tuple) -> Any:
    return inputs[0].contiguous()


def context_of(model: Any) -> float:
    """Return the most tokens that a loaded model can take, or infinity if it states no limit."""
    return getattr(model.config.get_text_config(), "max_position_embeddings", None) or math.inf
