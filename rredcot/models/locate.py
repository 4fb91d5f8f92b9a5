"""Finding a model on disk or on the Hub, and failing quickly when it is in neither."""

from pathlib import Path

from rredcot.errors import RredcotError
from rredcot.models.adapters import base_of, is_adapter, revision_of
from rredcot.models.gguf import as_folder
from rredcot.models.hub import HubError, resolve_commit


def check_path(path: str, key: str, revision: str | None = None) -> None:
    """Raise unless `path` is a model folder, a GGUF file, or a Hub id that can be had."""
    local = Path(path).expanduser()
    if local.is_dir():
        if is_adapter(local):
            named = f"base_model_name_or_path in {local}/adapter_config.json"
            check_path(base_of(local), named, revision_of(local))
        elif not (local / "config.json").exists():
            raise RredcotError(
                f"{key}={path} holds no config.json. Point it at a whole model's folder, "
                "such as a run's final/ or checkpoint-N/."
            )
    elif local.exists():
        if local.suffix != ".gguf":
            raise RredcotError(f"{key}={path} is a file. Give its folder, or a .gguf file.")
    elif path.startswith((".", "/", "~")) or path.count("/") > 1 or local.suffix == ".gguf":
        raise RredcotError(f"{key}={path} does not exist. Correct the path.")
    elif not cached_commit(path, revision):
        try:
            resolve_commit(path, revision)  # from_pretrained would retry for minutes.
        except HubError as error:
            raise RredcotError(f"{error} A local copy goes in {key}=<folder or .gguf>.") from None


def locate(path: str) -> str:
    """Return what `from_pretrained` and vLLM should be given for `path`."""
    local = Path(path).expanduser()
    if local.is_file():
        return str(as_folder(local))
    return str(local) if local.is_dir() else path


def cached_commit(name: str, revision: str | None) -> str | None:
    """Return the commit of a model in the Hub's cache, whose folder is named after it."""
    from huggingface_hub import try_to_load_from_cache

    try:
        found = try_to_load_from_cache(name, "config.json", revision=revision)
    except ValueError:  # It is no Hub id.
        return None
    local = Path(name).expanduser().exists()
    return Path(found).parent.name if isinstance(found, str) and not local else None
