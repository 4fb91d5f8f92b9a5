"""What the `model` group points at."""

from dataclasses import field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from rredcot.errors import RredcotError, require
from rredcot.models.chat import Chat, Cues, Prompt
from rredcot.models.locate import check_path, locate
from rredcot.models.sampling import Sampling
from rredcot.settings import Positive, settings


@settings
class Lora:
    """LoRA through peft. Rank 0 trains all weights."""

    rank: Annotated[int, Field(ge=0)] = 0
    alpha: Positive = 32
    targets: str | list[str] = "all-linear"

    def peft_config(self) -> Any:
        if not self.rank:
            return None
        from peft import LoraConfig

        return LoraConfig(
            task_type="CAUSAL_LM", r=self.rank, lora_alpha=self.alpha, target_modules=self.targets
        )


@settings
class Model:
    """A causal language model: a Hub id, a folder or a `.gguf` file."""

    path: str
    dtype: Literal["float32", "bfloat16", "float16"] = "float32"
    attention: str = "sdpa"
    trust_remote_code: bool = False
    chat_template: str | None = None
    template_kwargs: dict[str, Any] = field(default_factory=dict)
    prompt: Prompt = field(default_factory=Prompt)
    cues: Cues = field(default_factory=Cues)
    sampling: Sampling = field(default_factory=Sampling)
    lora: Lora = field(default_factory=Lora)

    def check(self) -> None:
        """Raise for what is missing, without loading or downloading anything."""
        self.check_weights()
        if self.chat_template and not Path(self.chat_template).is_file():
            raise RredcotError(
                f"model.chat_template={self.chat_template} does not exist. Give a Jinja file."
            )
        if self.lora.rank:
            require("peft", extra="lora", needed_by="model.lora")

    def check_weights(self) -> None:
        check_path(self.path, "model.path")

    def locate(self) -> str:
        return locate(self.path)

    def fingerprint(self) -> str:
        """Return text that changes when the weights do."""
        folder = Path(self.locate())
        files = sorted(folder.iterdir()) if folder.is_dir() else []
        stamps = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
        return repr((stamps or self.path, self.dtype))

    def context_length(self) -> int | None:
        from transformers import AutoConfig

        config = self._pretrained(AutoConfig).get_text_config()
        return getattr(config, "max_position_embeddings", None)

    def chat(self) -> Chat:
        from transformers import AutoConfig, AutoTokenizer, GenerationConfig

        tokenizer = self._pretrained(AutoTokenizer, padding_side="left")
        if len(tokenizer) <= len(tokenizer.all_special_ids):
            raise RredcotError(f"{self.locate()} holds no tokenizer. Save one beside the weights.")
        if self.chat_template:
            tokenizer.chat_template = Path(self.chat_template).read_text(encoding="utf-8")
        try:
            generation = GenerationConfig.from_pretrained(self.locate())
        except OSError:  # The file is optional.
            generation = GenerationConfig.from_model_config(self._pretrained(AutoConfig))
        return Chat(
            tokenizer, self.prompt, self.cues, generation.eos_token_id, self.template_kwargs
        )

    def load(self, *, place: bool = True) -> Any:
        """Load the weights, on the accelerator unless a trainer is to `place` them."""
        import torch
        from transformers import AutoModelForCausalLM

        model = self._pretrained(
            AutoModelForCausalLM, dtype=self.dtype, attn_implementation=self.attention
        )
        return model.cuda() if place and torch.cuda.is_available() else model

    def save_merged(self, adapter: Path, folder: Path) -> None:
        """Save this model with a LoRA adapter merged in. It is loaded anew, on the CPU."""
        from peft import PeftModel

        merged = PeftModel.from_pretrained(self.load(place=False), adapter, torch_device="cpu")
        merged.merge_and_unload().save_pretrained(folder)

    def _pretrained(self, loader: Any, **kwargs: Any) -> Any:
        from safetensors import SafetensorError

        path = self.locate()
        try:
            return loader.from_pretrained(path, trust_remote_code=self.trust_remote_code, **kwargs)
        except (OSError, ValueError, ImportError, SafetensorError) as error:
            raise RredcotError(f"The model {path} could not be loaded: {error}") from error
