"""GGUF files as ordinary model folders, which can be trained, saved and served by vLLM."""

import hashlib
import logging
from pathlib import Path

from rredcot.errors import RredcotError
from rredcot.models.cache import cached_folder

log = logging.getLogger(__name__)


def as_folder(path: Path) -> Path:
    """Return a cached folder with the file's tokenizer and its weights in float32."""
    with path.open("rb") as file:
        if file.read(4) != b"GGUF":
            raise RredcotError(f"{path} is not a GGUF file. Download it again.")
        digest = hashlib.file_digest(file, "sha256").hexdigest()[:12]
    return cached_folder(f"{path.stem}-{digest}", lambda folder: _convert(path, folder))


def _convert(path: Path, folder: Path) -> None:
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    log.info("Converting %s to a model folder, once.", path.name)
    try:
        tokenizer = AutoTokenizer.from_pretrained(path.parent, gguf_file=path.name)
        loaded = AutoModelForCausalLM.from_pretrained(
            path.parent, gguf_file=path.name, dtype=torch.float32
        )
    except (ValueError, IndexError, OSError) as error:
        raise RredcotError(
            f"{path} could not be read ({error}). Download it again, or use a model folder."
        ) from error
    # A model that remembers being quantised refuses to be trained or saved.
    vars(loaded.config).pop("quantization_config", None)
    model = AutoModelForCausalLM.from_config(loaded.config, dtype=torch.float32)
    model.load_state_dict(loaded.state_dict())
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
