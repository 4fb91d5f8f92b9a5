"""Finding a model's files: in a folder, on the Hub, or in our cache of converted models."""

import hashlib
import logging
import re
import shutil
import struct
from collections.abc import Callable
from pathlib import Path
from urllib.parse import quote

from filelock import FileLock

from rredcot.errors import RredcotError
from rredcot.files import cache_folder
from rredcot.models.adapters import base_of, is_adapter

log = logging.getLogger(__name__)

_HUB_TIMEOUT = 8  # Seconds for each of three tries. `from_pretrained` would go on for minutes.


class HubError(RredcotError):
    """`cause` is for a caller that has a cache or a better fix to offer."""

    def __init__(self, repo: str, cause: str) -> None:
        super().__init__(
            f"Cannot get {repo} from the Hugging Face Hub ({cause}). Check the name, the revision "
            "and the connection, and run `hf auth login` if it is private or gated."
        )
        self.cause = cause


def check_path(path: str, key: str, revision: str | None = None) -> None:
    """Raise unless `path`, the value of the setting `key`, is a model that can be had."""
    local = Path(path).expanduser()
    if is_adapter(local):
        base = base_of(local)
        check_path(base["path"], f"base_model_name_or_path in {local}", base["revision"])
    elif local.exists():
        if local.suffix != ".gguf" and not (local / "config.json").exists():
            raise RredcotError(
                f"{key}={path} holds no config.json. Give a whole model's folder, such as a run's "
                "final/ or checkpoint-N/, or a .gguf file."
            )
    elif path.startswith((".", "/", "~")) or path.count("/") > 1 or local.suffix == ".gguf":
        raise RredcotError(f"{key}={path} does not exist. Correct the path.")
    elif not hub_snapshot(path, revision):
        try:
            resolve_commit(path, revision)
        except HubError as error:
            raise RredcotError(f"{error} A local copy goes in {key}=<folder or .gguf>.") from None


def is_hub_id(name: str) -> bool:
    """Whether a name has the form of an id on the Hub, and is no path that exists here."""
    return bool(re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name)) and not Path(name).exists()


def locate(path: str) -> str:
    """Return what `from_pretrained` and vLLM should be given for a folder, file or Hub id."""
    local = Path(path).expanduser()
    if local.is_file():
        with local.open("rb") as file:
            file.seek(4)  # The names in users' caches leave out the format's magic bytes.
            name = f"{local.stem}-{hashlib.file_digest(file, 'sha256').hexdigest()[:12]}"
        local = cached_folder(name, lambda folder: _convert_gguf(local, folder))
    return str(local) if local.exists() else path


def resolve_commit(repo: str, revision: str | None = None, *, kind: str = "model") -> str:
    """Ask the Hub for the commit of a model's or a dataset's branch, tag or commit."""
    from huggingface_hub import constants, utils

    url = f"{constants.ENDPOINT}/api/{kind}s/{repo}"
    if revision:
        url += f"/revision/{quote(revision, safe='')}"
    try:
        utils.validate_repo_id(repo)
        headers = utils.build_hf_headers()
        reply = utils.http_backoff("GET", url, headers=headers, max_retries=2, timeout=_HUB_TIMEOUT)
        utils.hf_raise_for_status(reply)
        return reply.json()["sha"]
    except Exception as error:  # The HTTP client, and so its errors, vary with the version.
        raise HubError(repo, f"{' '.join(str(error).split()):.300}") from None


def hub_snapshot(repo: str, revision: str | None) -> Path | None:
    """Return a downloaded model's folder in the Hub's cache. Its name is the commit."""
    from huggingface_hub import try_to_load_from_cache

    if Path(repo).expanduser().exists():
        return None
    try:
        config = try_to_load_from_cache(repo, "config.json", revision=revision)
    except ValueError:  # It is no Hub id.
        return None
    return Path(config).parent if isinstance(config, str) else None


def cached_folder(name: str, build: Callable[[Path], None]) -> Path:
    """Return the model folder `name` in our cache, which `build` fills if it is missing.

    Concurrent callers wait for one build, and a killed build leaves nothing that looks whole.
    """
    folder = cache_folder() / "models" / name
    partial = Path(f"{folder}.partial")
    with FileLock(f"{folder}.lock"):  # It also creates the parent folders.
        if not folder.exists():
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            build(partial)
            partial.rename(folder)
    return folder.resolve()


def _convert_gguf(file: Path, folder: Path) -> None:
    """Write an ordinary folder in float32, which can be trained, saved and served by vLLM."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    log.info("Converting %s to a model folder, once.", file.name)
    try:
        AutoTokenizer.from_pretrained(file.parent, gguf_file=file.name).save_pretrained(folder)
        loaded = AutoModelForCausalLM.from_pretrained(
            file.parent, gguf_file=file.name, dtype="float32"
        )
    except (ValueError, IndexError, OSError, struct.error) as error:
        raise RredcotError(
            f"{file} cannot be read as a GGUF file ({error}). Download it again, or use a folder."
        ) from error
    # A model that remembers being quantised refuses to be trained or saved.
    vars(loaded.config).pop("quantization_config", None)
    model = AutoModelForCausalLM.from_config(loaded.config, dtype="float32")
    model.load_state_dict(loaded.state_dict())
    model.save_pretrained(folder)
