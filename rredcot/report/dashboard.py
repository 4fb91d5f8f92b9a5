"""Save a workspace for RREDCoT's training runs, as a new view of a W&B project."""

import argparse
from typing import Any

from rredcot.errors import RredcotError, require
from rredcot.evaluation.scores import BENCHMARK_ACCURACY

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
    "Baseline": {
        "Reward variance explained beyond the siblings' mean": ["credit/explained"],
        "Weight of the fit": ["credit/baseline_weight"],
    },
    "Tools": {
        "Calls an episode": ["tools/call_frequency"],
        "Share of calls that failed": ["tools/failure_frequency"],
        "Calls that ran out of time": ["tools/timeouts"],
    },
    "Asynchronous": {
        "Staleness in steps": ["sample/staleness_mean", "sample/staleness_max"],
        "Rollouts dropped as stale": ["sample/dropped_stale_count"],
        "The trainer's idle share": ["time/idle_share"],
    },
    "vLLM against the trainer": {
        "Log-probability gap": ["sampling/sampling_logp_difference/mean"],
        "Share masked": ["sampling/masked_share"],
    },
}


def panel_metrics(
    *, vllm: bool = True, tools: bool = True, baseline: bool = True, asynchronous: bool = False
) -> set[str]:
    """Return the metrics that the panels use, for a run with or without each of these."""
    wanted = {"vLLM against the trainer": vllm, "Tools": tools, "Baseline": baseline}
    wanted["Asynchronous"] = asynchronous
    metrics = {"step"}
    for section, panels in _SECTIONS.items():
        if wanted.get(section, True):
            metrics.update(*panels.values())
    return metrics


def build_workspace(entity: str, project: str) -> Any:
    """Return the `wandb_workspaces` Workspace. Nothing is sent until its `save()` is called."""
    require("wandb_workspaces", extra="dashboard", needed_by="The dashboard")
    import wandb_workspaces.reports.v2 as wr
    import wandb_workspaces.workspaces as ws

    sections = []
    for name, plots in _SECTIONS.items():
        panels: Any = [wr.LinePlot(title=title, x="step", y=[*y]) for title, y in plots.items()]
        sections.append(ws.Section(name=name, panels=panels, is_open=True))
    learning, *others = sections
    # Benchmarks are the user's choice, so their panel finds them by pattern.
    accuracy = wr.LinePlot(title="Benchmark accuracy", x="step", metric_regex=BENCHMARK_ACCURACY)
    learning.panels.insert(0, accuracy)
    viewer = ws.Section(
        name="Traces",
        panels=[wr.MediaBrowser(title="Reasoning by credit", media_keys=["traces"], num_columns=1)],
        layout_settings=ws.SectionLayoutSettings(columns=1, rows=1),
        is_open=True,
    )
    return ws.Workspace(
        entity=entity,
        project=project,
        name="RREDCoT",
        sections=[learning, viewer, *others],
        settings=ws.WorkspaceSettings(x_axis="step"),
        runset_settings=ws.RunsetSettings(groupby=[ws.Config("variant")]),
    )


def main() -> None:
    from wandb.errors import Error as WandbError

    parser = argparse.ArgumentParser(prog="python -m rredcot.report.dashboard", description=__doc__)
    parser.add_argument("entity", help="the W&B user or team")
    parser.add_argument("project", help="an existing project of theirs")
    args = parser.parse_args()
    try:
        build_workspace(args.entity, args.project).save()
    except (RredcotError, WandbError) as error:
        raise SystemExit(
            f"The workspace was not saved: {error}\n"
            f"It needs `wandb login`, and that {args.entity}/{args.project} exists."
        ) from None


if __name__ == "__main__":
    main()
