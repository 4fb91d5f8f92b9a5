"""What the `model` group points at."""

import logging
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any, Literal

from pydantic import Field

from rredcot.errors import RredcotError, require
from rredcot.files import cache_folder, sampled_digest
from rredcot.models import adapters
from rredcot.models.cache import cached_folder
from rredcot.models.chat import Chat, Cues, Prompt
from rredcot.models.locate import cached_commit, check_path, locate
from rredcot.models.precision import fastest_dtype
from rredcot.models.sampling import Sampling, stop_strings_in
from rredcot.settings import Positive, settings

log = logging.getLogger(__name__)


@settings
class Lora:
    """LoRA through peft. Rank 0 trains all weights."""

    rank: Annotated[int, Field(ge=0)] = 0
    alpha: Positive = 32
    targets: str | list[str] = "all-linear"

    def peft_config(self, **options: Any) -> Any:
        if not self.rank:
            return None
        from peft import LoraConfig

        targets = self.targets
        # peft reads a text as a pattern for the whole path, which a bare name never matches.
        if isinstance(targets, str) and re.fullmatch(r"[\w, ]+", targets):
            targets = targets.replace(",", " ").split()
        return LoraConfig(
            task_type="CAUSAL_LM",
            r=self.rank,
            lora_alpha=self.alpha,
            target_modules=targets,
            **options,
        )


@settings
class Model:
    """A causal language model: a Hub id, a folder, a LoRA adapter's folder or a `.gguf` file."""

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

    def check(self) -> None:
        """Raise for what is missing, without loading or downloading anything."""
        self.check_weights()
        if self._template_file and not self._template_file.is_file():
            raise RredcotError(
                f"model.chat_template={self.chat_template} does not exist. Give a Jinja file."
            )
        if self.lora.rank:
            require("peft", extra="lora", needed_by="model.lora")

    @property
    def _template_file(self) -> Path | None:
        given = self.chat_template
        return Path(given) if given and "{{" not in given else None

    @property
    def _local(self) -> Path:
        return Path(self.path).expanduser()

    @property
    def is_merged(self) -> bool:
        """Whether the weights are a base plus an adapter, whose update only float32 can hold."""
        return any(map(adapters.is_adapter, [self._local, self._local / adapters.ADAPTER]))

    @property
    def loaded_dtype(self) -> str:
        if self.is_merged:
            return "float32"
        return fastest_dtype() if self.dtype == "fastest" else self.dtype

    def check_weights(self) -> None:
        check_path(self.path, "model.path", self.revision)

    def pinned(self) -> dict[str, str]:
        """Return what a loader needs to take the chosen revision."""
        return {"revision": self.revision} if self.revision else {}

    def commit(self) -> str | None:
        """Return the commit that a Hub id stands for here."""
        return cached_commit(self.path, self.revision)

    def check_lora(self) -> None:
        """Raise for a wrong LoRA target. That needs the model's config, but no weights."""
        if self.lora.rank and self.lora.targets != "all-linear":
            adapters.check_targets(self.skeleton(), self.lora.peft_config())

    def locate(self) -> str:
        """An adapter is merged into its base, once, so that any engine can load it."""
        if adapters.is_adapter(self._local):
            name = adapters.stamp(self._local, self._base().loaded_dtype)
            return str(cached_folder(name, self._merge))
        return locate(self.path)

    @contextmanager
    def merged_for_now(self) -> Iterator["Model"]:
        """Yield this model without leaving an adapter's merged copy in the cache."""
        if not adapters.is_adapter(self._local):
            yield self
            return
        cache_folder().mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix="merged-", dir=cache_folder()) as folder:
            self._merge(Path(folder))
            yield replace(self, path=folder)

    def _base(self) -> "Model":
        """Return the model that this adapter goes on, as it was in training."""
        return replace(
            self,
            path=adapters.base_of(self._local),
            revision=adapters.revision_of(self._local),
            dtype=adapters.base_dtype_of(self._local) or self.dtype,
        )

    def _merge(self, folder: Path) -> None:
        """Write a folder like a run's `final/`."""
        from transformers import AutoTokenizer

        adapter, base = self._local, self._base()
        log.info("Merging %s into %s.", adapter, base.path)
        base.save_merged(adapter, folder)
        (folder / adapters.ADAPTER).mkdir()
        for file in adapter.glob("adapter_*"):
            shutil.copy(file, folder / adapters.ADAPTER)
        own = (adapter / "tokenizer_config.json").exists()
        source, options = (str(adapter), {}) if own else (base.locate(), base.pinned())
        trusted = {"trust_remote_code": self.trust_remote_code}
        AutoTokenizer.from_pretrained(source, **options, **trusted).save_pretrained(folder)

    def fingerprint(self) -> str:
        """Return text that changes when the weights do."""
        folder = Path(self.locate())
        files = sorted(folder.iterdir()) if folder.is_dir() else []
        stamps = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
        return repr((stamps or self.path + (self.revision or ""), self.loaded_dtype))

    def weights_digest(self) -> str | None:
        """Return what tells these weights from others, and is the same for a copy of them."""
        path = self._local
        files = (
            [path] if path.is_file() else sorted([*path.glob("*.safetensors"), *path.glob("*.bin")])
        )
        files = [file for file in files if file.name != "training_args.bin"]
        return sampled_digest(files) if files else self.commit()

    def config(self) -> Any:
        from transformers import AutoConfig

        return self._pretrained(AutoConfig)

    def context_length(self) -> int | None:
        if adapters.is_adapter(self._local):
            return self._base().context_length()
        return getattr(self.config().get_text_config(), "max_position_embeddings", None)

    def chat(self) -> Chat:
        from transformers import AutoTokenizer, GenerationConfig

        tokenizer = self._pretrained(AutoTokenizer, padding_side="left")
        if len(tokenizer) <= len(tokenizer.all_special_ids):
            raise RredcotError(f"{self.locate()} holds no tokenizer. Save one beside the weights.")
        if self.chat_template:
            file = self._template_file
            tokenizer.chat_template = file.read_text("utf-8") if file else self.chat_template
        if self.response_template:
            tokenizer.response_template = self.response_template
        try:
            generation = GenerationConfig.from_pretrained(self.locate(), **self.pinned())
        except OSError:  # The file is optional.
            generation = GenerationConfig.from_model_config(self.config())
        return Chat(
            tokenizer,
            self.prompt,
            self.cues,
            generation.eos_token_id,
            self.template_kwargs,
            stop_strings_in(generation.to_dict()),
        )

    def load(self, *, place: bool = True) -> Any:
        """Load the weights, on the accelerator unless a trainer is to `place` them."""
        import torch

        if self.is_merged and self.dtype != "float32":
            log.info("This model has an adapter merged in, so it runs in float32.")
        elif self.dtype == "fastest":
            log.info("On this machine, model.dtype=fastest is %s.", self.loaded_dtype)
        # With `use_kernels`, transformers swaps layers at every `train()` and `eval()`.
        options = {"dtype": self.loaded_dtype, "use_kernels": False, **self._attention()}
        model = self._pretrained(self._loader(), **options)
        if not torch.cuda.is_available():
            model.get_output_embeddings().register_forward_pre_hook(_contiguous)
        if not (place and torch.cuda.is_available()):
            return model
        autocasts = self.loaded_dtype == "float32" and not self.is_merged
        if autocasts and torch.cuda.is_bf16_supported():  # As a trainer would.
            model.forward = torch.autocast("cuda", torch.bfloat16)(model.forward)
        return model.cuda()

    def skeleton(self) -> Any:
        """Return the model's structure, with no weights."""
        import torch
        from transformers.modeling_utils import set_zero3_state

        options = {"dtype": self.loaded_dtype, "trust_remote_code": self.trust_remote_code}
        # Under ZeRO-3 a new model is sharded at once, unless that seems to have been done.
        with torch.device("meta"), set_zero3_state():
            return self._loader().from_config(self.config(), **options)

    def _loader(self) -> Any:
        """A multimodal model with no text-only class is loaded whole, and given only text."""
        import transformers as t

        kind = type(self.config())
        wrapped = kind in t.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING
        whole = wrapped and kind not in t.MODEL_FOR_CAUSAL_LM_MAPPING
        return t.AutoModelForImageTextToText if whole else t.AutoModelForCausalLM

    def _attention(self) -> dict[str, str]:
        """transformers takes SDPA by itself, or else, as for gpt-oss, what the model has."""
        return {} if self.attention == "sdpa" else {"attn_implementation": self.attention}

    def save_merged(self, adapter: Path, folder: Path) -> None:
        """Save this model with a LoRA adapter merged in. It is loaded anew, on the CPU."""
        adapters.merge(self.load(place=False), adapter).save_pretrained(folder)

    def _pretrained(self, loader: Any, **kwargs: Any) -> Any:
        from safetensors import SafetensorError

        path = self.locate()
        try:
            return loader.from_pretrained(
                path, trust_remote_code=self.trust_remote_code, **self.pinned(), **kwargs
            )
        except (OSError, ValueError, ImportError, SafetensorError) as error:
            raise RredcotError(f"The model {path} could not be loaded: {error}") from error


def _contiguous(head: Any, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """Given each row's last position as a slice, a CPU copies a frozen head for every row."""
    return inputs[0].contiguous(), *inputs[1:]
