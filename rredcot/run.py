"""The command line: `python -m rredcot.run [task=…] [+experiment=…] [-m] [overrides]`."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rredcot.cli.composed import CONF, resolved, with_fitted_defaults
from rredcot.cli.overrides import check_choices, explain, lenient, swept_overrides
from rredcot.errors import RredcotError, masked
from rredcot.files import write_text
from rredcot.runs import ranks

_DEBUG = os.environ.get("HYDRA_FULL_ERROR") == "1"


def job(cfg: DictConfig) -> None:
    try:
        with ranks.failing_together():
            _launch(cfg)
    except RredcotError as error:
        if _DEBUG or HydraConfig.get().mode is RunMode.MULTIRUN:
            raise  # Hydra says which job it was, and lets the others run.
        sys.exit(f"Error: {error}")


def _by_arm(values: dict[Any, Any]) -> Any:
    """`${by_arm:{grpo: 1e-6, paper: 5e-7}}` lets the arms of one sweep differ in a value."""
    chosen = HydraConfig.get().runtime.choices["arm"]
    return next(value for arm, value in values.items() if str(arm) == chosen)


def _launch(cfg: DictConfig) -> None:
    from rredcot.cli.launch import JobRequest, launch
    from rredcot.cli.recommended import log_recommended_parts, with_recommended_parts
    from rredcot.cli.stored_config import check_resumable, config_to_run
    from rredcot.runs import console

    if str(Path.cwd()) not in sys.path:  # For a user's own `_target_`, as `python -m` does.
        sys.path.append(str(Path.cwd()))
    console.configure()
    OmegaConf.register_new_resolver("by_arm", _by_arm, replace=True)
    state = HydraConfig.get()
    choices = {k: v for k, v in state.runtime.choices.items() if not k.startswith("hydra")}
    overrides: Any = OmegaConf.to_container(state.overrides.task)  # As typed, not resolved.
    check_choices(overrides)
    sweep = str(state.sweep.dir) if state.mode is RunMode.MULTIRUN else None
    output_dir = str(Path(sweep, str(state.sweep.subdir)) if sweep else cfg.output_dir)
    raw: Any = OmegaConf.to_container(cfg)
    if os.environ.get("SLURM_RESTART_COUNT"):  # Slurm has requeued this very job.
        raw["resume"] = raw["resume"] or True
    # A config file of the user's own says as much as an experiment does.
    own = [] if state.job.config_name == "config" else ["experiment"]
    named, folder = [*overrides, *own], Path(output_dir).expanduser()
    if cfg.resume and not sweep:
        check_resumable(folder, named)
    raw, choices = with_recommended_parts(raw, choices, named)
    raw = with_fitted_defaults(raw, named)
    raw, choices = config_to_run(raw, dict.fromkeys(own) | choices, named, folder)
    raw = resolved(raw)
    log_recommended_parts(choices)
    _mask_secrets_in_command(Path(sweep) if sweep and not state.job.num else None)
    varied = swept_overrides(Path(sweep), overrides) if sweep else ()
    launch(JobRequest(raw | {"output_dir": output_dir}, choices, sweep, varied))


def _mask_secrets_in_command(sweep: Path | None) -> None:
    """W&B records `sys.argv`, and Hydra has written a sweep's whole config to its folder."""
    sys.argv[1:] = map(masked, sys.argv[1:])
    if sweep and ranks.is_main() and (record := sweep / "multirun.yaml").exists():
        write_text(record, masked(record.read_text(encoding="utf-8")))


def main() -> None:
    with plain_errors():
        sys.argv[1:] = lenient(sys.argv[1:])
        hydra.main(str(CONF), "config", version_base="1.3")(job)()


@contextmanager
def plain_errors() -> Iterator[None]:
    """End the process with one message, and no traceback, for what a user can mend."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Have Hydra hand its errors on, not print them.
    try:
        yield
    except (RredcotError, HydraException, OmegaConfBaseException) as error:
        if _DEBUG:
            raise
        groups = [path.name for path in CONF.iterdir() if path.is_dir()]
        keys = [*map(str, OmegaConf.load(CONF / "config.yaml")), *groups]
        sys.exit(f"Error: {error if isinstance(error, RredcotError) else explain(error, keys)}")
    except KeyboardInterrupt:
        if _DEBUG:
            raise
        print("Stopped. What was saved is whole, and resume=true goes on from it.", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)
    finally:
        os.environ["HYDRA_FULL_ERROR"] = str(int(_DEBUG))


if __name__ == "__main__":
    main()
