"""The studies' table of segments, and their figures."""

import pandas as pd
from matplotlib.text import Text

from rredcot.analysis.controls import method_table
from rredcot.analysis.drawing import Panel, draw_panels, save_figure
from rredcot.analysis.study import by_trace


def test_a_trace_without_a_finite_delta_counts_as_a_guess():
    records = [
        {"delta": [3, -1], "terms": {"a": [1, 0], "b": [2, -1]}, "fallback": None},
        {"delta": [0], "terms": {}, "fallback": "too_long"},
        {"delta": [5, None], "terms": {"a": [4, None], "b": [1, 2]}, "fallback": "not_finite"},
    ]
    segments = method_table("ours", records)
    assert {name: list(map(list, by_trace(segments[name]))) for name in segments} == {
        "ours": [[3, -1], [0], [0, 0]],
        "ours: a": [[1, 0], [0], [0, 0]],
        "ours: b": [[2, -1], [0], [1, 2]],
    }


def test_names_from_users_are_drawn_as_they_are(tmp_path):
    names, figures = ["$\\oops^$", "_mine", "a' or 'b"], []
    results = pd.DataFrame({"name": names, "x": 1, "value": 1, "low": 0, "high": 2})

    def draw(figure):
        draw_panels(figure, [Panel("Dots", by="name"), Panel("Curves", by="name", x="x")], results)
        figures.append(figure)

    save_figure(tmp_path / "figure.png", draw)
    for axes in figures[0].axes:
        assert set(names) <= {text.get_text() for text in axes.findobj(Text)}
