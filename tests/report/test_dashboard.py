import re
import sys

import pytest

from rredcot.errors import RredcotError
from rredcot.report.dashboard import build_workspace, main, panel_metrics

# wandb-workspaces and wandb raise these on import.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture
def panels():
    sections = build_workspace("team", "project").sections
    return [panel for section in sections for panel in section.panels]


def test_panel_metrics_are_exactly_those_of_the_panels(panels):
    used = set()
    for panel in panels:
        used.update(getattr(panel, "media_keys", None) or [panel.x, *panel.y])
    assert used == panel_metrics(asynchronous=True) | {"traces"}


def test_only_the_sampling_metrics_need_vllm():
    assert panel_metrics() - panel_metrics(vllm=False) == {
        "sampling/sampling_logp_difference/mean",
        "sampling/masked_share",
    }


def test_the_benchmark_panel_finds_accuracies_but_not_their_bounds(panels):
    names = ["eval/aime24/avg@8", "eval/aime24/avg@8_low", "eval/aime24/pass@8", "accuracy"]
    assert [name for name in names if re.search(panels[0].metric_regex, name)] == names[:1]


def test_the_command_saves_the_workspace(monkeypatch):
    sent = []
    monkeypatch.setattr(
        "wandb_workspaces.workspaces.Workspace.save", lambda self: sent.append(self._to_model())
    )
    monkeypatch.setattr(sys, "argv", ["dashboard", "team", "project"])
    main()
    (view,) = sent
    assert (view.entity, view.project) == ("team", "project")
    assert all(f'"{name}"' in view.spec.model_dump_json() for name in panel_metrics())


def test_a_refusal_by_wandb_is_explained(monkeypatch):
    from wandb.errors import UsageError

    def refuse(self):
        raise UsageError("No API key")

    monkeypatch.setattr("wandb_workspaces.workspaces.Workspace.save", refuse)
    monkeypatch.setattr(sys, "argv", ["dashboard", "team", "project"])
    with pytest.raises(SystemExit, match=r"No API key\n.*`wandb login`"):
        main()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb_workspaces", None)
    with pytest.raises(RredcotError, match=r"\.\[dashboard\]"):
        build_workspace("team", "project")
