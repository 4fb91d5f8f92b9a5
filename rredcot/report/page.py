"""The trace viewer: one HTML file that holds its data, styles and scripts."""

from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from rredcot.errors import RredcotError
from rredcot.files import iter_jsonl, read_jsonl, write_text
from rredcot.report.budget import choose
from rredcot.report.curves import MAX_POINTS, learning_curves
from rredcot.report.entries import gather, script_json
from rredcot.report.traces import CreditRecord, visible

MAX_BYTES = 20_000_000
MAX_TRACES = 2000

_STYLES = ("temml/Temml-Local", "theme", "layout", "key", "trace", "maths")
# The page loads no file. maths.css does without this font.
_TEMML_FONT = "src: url('Temml.woff2') format('woff2');"
# Joined in this order into one module, so each may use the names of those before it.
_SCRIPTS = (
    "dom",
    "plot",
    "entries",
    "key",
    "shade",
    "label",
    "values",
    "formulas",
    "maths",
    "overflow",
    "search",
    "text",
    "readout",
    "column",
    "trace",
    "list",
    "curves",
    "keyboard",
    "main",
)


def render_page(
    records: Iterable[CreditRecord],
    *,
    title: str,
    metrics: Iterable[CreditRecord] = (),
    evaluations: Iterable[CreditRecord] = (),
) -> str:
    """Return the viewer for credit `records`, with learning curves if there are any to draw.

    Records of one trace by different estimators are shown side by side, and count once.
    Beyond `MAX_TRACES` or `MAX_BYTES` of traces it holds an even sample, and says so.
    """
    metrics = list(metrics)
    entries = gather(records, baseline=any("credit/baseline_weight" in line for line in metrics))
    steps = [entry.shared["step"] for entry in entries]

    def size(index: int) -> int:
        return len(entries[index].as_json().encode()) + len(",")

    kept = choose(steps, cache(size), max_size=MAX_BYTES, max_count=MAX_TRACES)
    curves = learning_curves(metrics, list(evaluations))

    style = "\n".join(_asset(f"{name}.css") for name in _STYLES)
    jinja = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return jinja.from_string(_asset("page.html")).render(
        title=visible(title),
        style=style.replace(_TEMML_FONT, ""),
        script="\n".join(_asset(f"{name}.js") for name in _SCRIPTS),
        temml=_asset("temml/temml.min.js"),
        temml_licence=_asset("temml/LICENSE"),
        traces_json=f"[{','.join(entries[index].as_json() for index in kept)}]",
        curves_json=script_json(curves),
        curves=curves,
        traces={"kept": len(kept), "all": len(entries)},
        steps={"kept": len({steps[i] for i in kept} - {None}), "all": len(set(steps) - {None})},
        limits={"megabytes": MAX_BYTES // 10**6, "traces": MAX_TRACES, "points": MAX_POINTS},
    )


def write_report(run_dir: Path, title: str) -> Path:
    """Write `report.html` from the credit, metrics and evaluations in `run_dir`."""
    if not run_dir.is_dir():
        raise RredcotError(f"{run_dir} is not a folder. Give the output_dir of a run.")
    page = render_page(
        iter_jsonl(run_dir / "credit.jsonl"),
        title=title,
        metrics=read_jsonl(run_dir / "metrics.jsonl"),
        evaluations=read_jsonl(run_dir / "evaluations.jsonl"),
    )
    path = run_dir / "report.html"
    write_text(path, page)
    return path


def _asset(name: str) -> str:
    return (files("rredcot.report") / "assets" / name).read_text(encoding="utf-8")
