"""The command line: `python -m rredcot.run [task=…] [+experiment=…] [-m] [overrides]`."""

import os
import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rredcot.cli.overrides import CONF, explain, lenient, swept_overrides
from rredcot.errors import RredcotError, masked
from rredcot.files import write_text
from rredcot.runs import console, ranks

_DEBUG = os.getenv("HYDRA_FULL_ERROR") == "1"


def main() -> None:
    with plain_errors():
        sys.argv[1:] = lenient(sys.argv[1:])
        hydra.main(str(CONF), "config", version_base="1.3")(job)()


def job(cfg: DictConfig) -> None:
    try:
        _launch(cfg)
    except Exception as error:
        is_plain = isinstance(error, RredcotError)
        message = f"Error: {error}" if is_plain else masked(traceback.format_exc())
        if ranks.started_by_slurm():
            # Hydra would keep the error as the job's result, and the other ranks would wait.
            print(message, file=sys.stderr, flush=True)
            os._exit(1)
        if is_plain and not _DEBUG and HydraConfig.get().mode is not RunMode.MULTIRUN:
            sys.exit(message)
        raise  # In a sweep, Hydra says which job it was, and lets the others run.


def _launch(cfg: DictConfig) -> None:
    # Imported here, so that `--help` does not wait for them.
    from rredcot.cli.composed import job_config
    from rredcot.cli.job import launch

    if str(Path.cwd()) not in sys.path:  # For a user's own `_target_`, as `python -m` does.
        sys.path.append(str(Path.cwd()))
    console.configure()
    state = HydraConfig.get()
    overrides: Any = OmegaConf.to_container(state.overrides.task)  # As typed, not resolved.
    sweep = str(state.sweep.dir) if state.mode is RunMode.MULTIRUN else None
    output_dir = Path(sweep, str(state.sweep.subdir)) if sweep else cfg.output_dir
    raw, choices = job_config(cfg, overrides, str(output_dir))
    # Only now are all secrets known. W&B records the command, and Hydra has stored a sweep's.
    sys.argv[1:] = map(masked, sys.argv[1:])
    varied = []
    if sweep and (record := Path(sweep, "multirun.yaml")).exists():
        text = record.read_text(encoding="utf-8")
        varied = swept_overrides(overrides, yaml.safe_load(text)["hydra"])
        if state.job.num == 0 and ranks.is_main():
            write_text(record, masked(text))
    launch(raw, choices, sweep, varied)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End the process with one message, and no traceback, for what a user can mend."""
    if _DEBUG:
        yield
        return
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Have Hydra hand its errors on, not print them.
    try:
        yield
    except RredcotError as error:
        sys.exit(f"Error: {error}")
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(f"Error: {explain(error)}")
    except KeyboardInterrupt:
        print("Stopped. What was saved is whole, and resume=true goes on from it.", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)
    finally:
        os.environ["HYDRA_FULL_ERROR"] = "0"


if __name__ == "__main__":
    main()
