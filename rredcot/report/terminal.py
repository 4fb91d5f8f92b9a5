"""One trace and its credit, in a screenful of terminal."""

from itertools import accumulate, pairwise

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from rredcot.report.traces import CreditRecord, ShownTrace

MAX_SEGMENTS = 12

_VERDICTS = {True: "✓ right", False: "✗ wrong", None: "ungraded"}
_KEY = (
    "δ is the estimator's score for a segment, the sum of its terms. Training makes a segment "
    "more likely if its advantage is positive. A tool's reply follows a ⇒, and is not trained "
    "on. report.html has the whole key."
)


def print_trace(record: CreditRecord, console: Console | None = None) -> None:
    """Print a credit record. Of a long trace, only the segments that matter most are shown."""
    console = console or Console()
    trace = ShownTrace.of(record)
    # Every string goes in as Text, which rich never reads as markup.
    console.print(Text(_line(trace.id), "bold"))
    facts = Table.grid(Column(style="dim"), Column(overflow="fold"), padding=(0, 2))
    for name, fact in _facts(trace).items():
        if fact not in (None, ""):
            facts.add_row(name, Text(_line(str(fact))))
    console.print(facts)
    if trace.segments:
        console.print(_segments(trace, with_terms=console.width >= 100))
        console.print(Text(_KEY, "dim"))


def _facts(trace: ShownTrace) -> dict[str, object]:
    # Outside training there is no group to compare with.
    is_assumed = trace.step is None and trace.reward is None and trace.advantage == 1
    label = None
    if trace.first_error == -1:
        label = "no error"
    elif trace.first_error is not None:
        label = f"⚑ first error in the data set's step {trace.first_error + 1}"
    return {
        "training step": trace.step,
        "problem": trace.problem,
        "reference answer": trace.answer,
        "given prefix": trace.prefix,
        "ends with": trace.tail.strip()[-80:],
        "verdict": _VERDICTS[trace.correct] + (", cut off" if trace.truncated else ""),
        "label": label,
        "reward": trace.reward,
        "rollout advantage": "+1 (assumed)" if is_assumed else _signed(trace.advantage),
        "method": trace.method,
        "rule": trace.rule,
        "as in GRPO, because": trace.uniform_because,
    }


def _segments(trace: ShownTrace, *, with_terms: bool) -> Table:
    """Return a table of the labelled first error and of the segments with the largest credit."""
    columns = {f"{name}\nterm": term for name, term in trace.terms.items() if with_terms}
    columns |= {"δ": trace.delta, "segment\nadvantage": trace.segment_advantages}
    table = Table(box=None, header_style="dim", pad_edge=False, expand=True)
    for name in "#", *columns:
        table.add_column(Text(name), justify="right", no_wrap=True)
    table.add_column("segment", ratio=1, no_wrap=not trace.parts)

    start, end = trace.error_span or (0, 0)
    wrong = [t for t, (a, b) in enumerate(pairwise(trace.boundaries)) if a < end and b > start]
    # Under uniform credit the advantages only repeat the segments' lengths.
    weights = trace.delta if trace.uniform_because else trace.segment_advantages
    ranked = sorted(range(len(weights)), key=lambda t: (t not in wrong[:4], -abs(weights[t] or 0)))
    for t in sorted(ranked[:MAX_SEGMENTS]):
        numbers = [_signed(column[t]) for column in columns.values()]
        colour = "dark_orange" if numbers[-1].startswith("-") else "dodger_blue1"
        name = f"⚑ {t + 1}" if t in wrong else str(t + 1)
        table.add_row(name, *numbers, Text(_segment_text(trace, t), colour))
    if len(ranked) > MAX_SEGMENTS:
        table.caption = f"and {len(ranked) - MAX_SEGMENTS} more segments, with less credit"
    return table


def _segment_text(trace: ShownTrace, t: int) -> str:
    """Return a segment as one line. A tool's reply ends the segment of its call."""
    segment = trace.segments[t]
    segment_end = sum(map(len, trace.segments[: t + 1]))
    ends = accumulate(len(part.text) for part in trace.parts)
    for (kind, reply, _, _), end in zip(trace.parts, ends, strict=True):
        if kind == "observation" and end == segment_end:
            return f"{_line(segment.removesuffix(reply), 120)} ⇒ {_line(reply, 80)}"
    return _line(segment)


def _signed(value: float | None) -> str:
    return "–" if value is None else f"{value:+z.3f}"


def _line(text: str, limit: int = 240) -> str:
    line = " ".join(text.split())
    return line if len(line) <= limit else line[: limit - 1] + "…"
