"""Finding a model on disk or on the Hub, and failing quickly when it is in neither."""

from pathlib import Path

from rredcot.errors import RredcotError
from rredcot.models.gguf import as_folder


def check_path(path: str, key: str) -> None:
    """Raise unless `path` is a model folder, a GGUF file, or a Hub id that can be had."""
    local = Path(path).expanduser()
    if local.is_dir():
        if not (local / "config.json").exists():
            raise RredcotError(
                f"{key}={path} holds no config.json. Point it at a whole model's folder, "
                "such as a run's final/."
            )
    elif local.exists():
        if local.suffix != ".gguf":
            raise RredcotError(f"{key}={path} is a file. Give its folder, or a .gguf file.")
    elif path.startswith((".", "/", "~")) or path.count("/") > 1 or local.suffix == ".gguf":
        raise RredcotError(f"{key}={path} does not exist. Correct the path.")
    else:
        _check_hub(path, key)


def locate(path: str) -> str:
    """Return what `from_pretrained` and vLLM should be given for `path`."""
    local = Path(path).expanduser()
    if local.is_file():
        return str(as_folder(local))
    return str(local) if local.is_dir() else path


def _check_hub(name: str, key: str) -> None:
    from huggingface_hub import model_info, try_to_load_from_cache

    try:
        if not isinstance(try_to_load_from_cache(name, "config.json"), str):
            model_info(name, timeout=5)  # One try: from_pretrained would retry for minutes.
    except Exception as error:  # The client raises many kinds, and the fix is the same.
        raise RredcotError(
            f"The model '{name}' is not on disk and could not be had from the Hugging Face Hub "
            f"({type(error).__name__}). Check the name and the connection, or pass a local "
            f"copy with {key}=<folder or .gguf>."
        ) from error
