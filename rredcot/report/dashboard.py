"""The W&B workspace for training runs.

Save it with `python -m rredcot.report.dashboard ENTITY PROJECT`.
"""

import argparse
from collections.abc import Sequence
from typing import Any

from rredcot.errors import RredcotError
from rredcot.evaluation.scores import BENCHMARK_ACCURACY

_STEP = "step"
_TRACES = "traces"

_FALLBACKS = ("negligible", "not_finite", "no_answer", "no_mathematics", "no_thinking", "too_long")
_SECTIONS = {
    "Learning": {
        "Reward": ["reward"],
        "Training accuracy": ["accuracy"],
        "Reward SD": ["reward_std"],
        "Groups with equal rewards": ["frac_reward_zero_std"],
        "Completion tokens": ["completions/mean_length"],
        "Completions cut off": ["completions/clipped_ratio"],
    },
    "Credit": {
        "Rollouts reversed": ["credit/reversed", "credit/reversed_rewarded"],
        "First segment's share of |δ|": ["credit/first_segment_share"],
        "Non-uniformity": ["credit/nonuniformity"],
        "Largest and smallest σ": ["credit/sigma_max", "credit/sigma_min"],
        "Sum of σ": ["credit/sigma_sum"],
        "Largest token weight": ["credit/max_token_weight"],
        "Segments": ["credit/segments"],
        "Share of the model's tokens in segments": ["credit/coverage"],
        "Scored, and without a solution": ["credit/scored", "credit/no_solution"],
        "Fallbacks to uniform credit": [f"credit/fallback/{why}" for why in _FALLBACKS],
    },
    "Optimisation": {
        "Loss": ["loss"],
        "Gradient norm": ["grad_norm"],
        "Entropy": ["entropy"],
        "Learning rate": ["learning_rate"],
    },
    "Cost": {
        "Seconds a step": ["time/step"],
        "Seconds by phase": ["time/generation", "time/reward", "time/credit", "time/update"],
        "Tokens passed for credit": ["credit/tokens"],
        "Grading timeouts": ["grading/timeouts"],
    },
}
_VLLM_SECTIONS = {
    "vLLM against the trainer": {
        "Log-probability gap": ["sampling/sampling_logp_difference/mean"],
        "Share masked": ["sampling/masked_share"],
    },
}
_BASELINE_SECTIONS = {
    "Baseline": {
        "Reward variance explained beyond the siblings' mean": ["credit/explained"],
        "Weight of the fit": ["credit/baseline_weight"],
    },
}
_TOOL_SECTIONS = {
    "Tools": {
        "Calls an episode": ["tools/call_frequency"],
        "Share of calls that failed": ["tools/failure_frequency"],
        "Calls that ran out of time": ["tools/timeouts"],
    },
}


def panel_metrics(*, vllm: bool = True, tools: bool = True, baseline: bool = True) -> set[str]:
    """Return every metric that a panel uses, or only those of a run that lacks some of these."""
    sections = dict(_SECTIONS)
    if vllm:
        sections |= _VLLM_SECTIONS
    if tools:
        sections |= _TOOL_SECTIONS
    if baseline:
        sections |= _BASELINE_SECTIONS
    plotted = (name for panels in sections.values() for names in panels.values() for name in names)
    return {_STEP, *plotted}


def build_workspace(entity: str, project: str) -> Any:
    """Return the `wandb_workspaces` Workspace. Nothing is sent until its `save()` is called."""
    try:
        import wandb_workspaces.reports.v2 as wr
        import wandb_workspaces.workspaces as ws
    except ImportError as error:
        raise RredcotError(
            "The dashboard needs wandb-workspaces. In your clone of rredcot, run: "
            'pip install -c constraints.txt ".[dashboard]"'
        ) from error

    every = _SECTIONS | _BASELINE_SECTIONS | _TOOL_SECTIONS | _VLLM_SECTIONS
    panels: dict[str, list[Any]] = {
        section: [wr.LinePlot(title=title, x=_STEP, y=[*names]) for title, names in plots.items()]
        for section, plots in every.items()
    }
    # Benchmarks are the user's choice, so their panel finds them by pattern.
    panels["Learning"].insert(
        0, wr.LinePlot(title="Benchmark accuracy", x=_STEP, metric_regex=BENCHMARK_ACCURACY)
    )
    sections = [ws.Section(name=name, panels=plots, is_open=True) for name, plots in panels.items()]
    viewer = ws.Section(
        name="Traces",
        panels=[wr.MediaBrowser(title="Reasoning by credit", media_keys=[_TRACES], num_columns=1)],
        layout_settings=ws.SectionLayoutSettings(columns=1, rows=1),
        is_open=True,
    )
    return ws.Workspace(
        entity=entity,
        project=project,
        name="RREDCoT",
        sections=[sections[0], viewer, *sections[1:]],
        settings=ws.WorkspaceSettings(x_axis=_STEP),
        runset_settings=ws.RunsetSettings(groupby=[ws.Config("variant")]),
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m rredcot.report.dashboard",
        description="Save the RREDCoT workspace as a new view of a W&B project.",
    )
    parser.add_argument("entity", help="the W&B user or team")
    parser.add_argument("project", help="an existing project of theirs")
    args = parser.parse_args(argv)

    from wandb.errors import Error as WandbError

    try:
        build_workspace(args.entity, args.project).save()
    except RredcotError as error:
        raise SystemExit(str(error)) from None
    except WandbError as error:
        raise SystemExit(
            f"W&B did not save the workspace: {error}\n"
            f"Run `wandb login`, and check that {args.entity}/{args.project} exists."
        ) from None


if __name__ == "__main__":
    main()
