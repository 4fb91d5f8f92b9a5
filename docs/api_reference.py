"""Write docs/api.md from the docstrings. Run it as `make api`.

Griffe reads the source and its Google-style docstrings. This file only lays them out for GitHub.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from textwrap import indent

import griffe

import rredcot

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "api.md"
LINE_LENGTH = 96

# The page's sections, with paths inside `rredcot`.
SECTIONS = {
    "Computing credit": [
        "credit.api.compute_credit",
        "credit.api.redistribute",
        "credit.method.Method",
        "models.prompt.Prompt",
        "models.chat.Cues",
        "credit.ranks.Ranks",
        "errors.RredcotError",
    ],
    "Rollouts and results": [
        "credit.rollout.Rollout",
        "credit.rollout.PaddedRollouts",
        "credit.rollout.Span",
        "credit.rollout.Sibling",
        "credit.sigma.Credit",
        "credit.api.Redistribution",
    ],
    "Training": [
        "training.trainer.RREDCoTTrainer",
        "training.arguments.RREDCoTConfig",
        "training.asynchronous.AsyncRREDCoTTrainer",
        "training.arguments.AsyncRREDCoTConfig",
        "training.sampler.Sampler",
    ],
    "Writing a segmenter": ["credit.segmenters.Segmenter"],
    "Writing an estimator": [
        "credit.estimators.base.Estimator",
        "credit.estimators.base.Estimate",
        "credit.estimators.base.Tools",
        "credit.scoring.probes.Probe",
        "credit.scoring.probes.Query",
        "credit.trace.Trace",
        "credit.trace.SegmentedTrace",
        "credit.trace.ScoredTrace",
        "models.chat.Chat",
    ],
    "Writing a rule": ["credit.sigma.Rule", "credit.sigma.RuleInputs"],
    "Keeping state": ["credit.state.Stateful", "credit.state.CreditState"],
    "Writing a verifier": ["grading.verifier.BaseVerifier", "grading.verifier.Verdict"],
    "Writing an environment": ["environments.environment.Environment"],
}
# Methods and properties that only rredcot itself calls. The page leaves them out.
INTERNAL = {
    "AsyncRREDCoTTrainer": "get_batch_samples get_train_dataloader log loop_cls training_step",
    "Chat": "encode_completion escaped_messages ids_of open_tag_ids opens_thinking render stop "
    "thinking_open with_template_kwargs without_eos",
    "CreditState": "is_empty",
    "Environment": "check_columns equip factory reset",
    "Method": "causal estimates for_single_traces initial_state redistributes"
    "redistributes skip_reason",
    "PaddedRollouts": "by_rollout",
    "Prompt": "check references_shown turns",
    "Ranks": "any",
    "RREDCoTTrainer": "compute_loss log training_step",
    "Sampler": "by_verdict is_uniform next_share",
    "Trace": "as_causal cut_at lead_ins read reply_is_prefilled uncut with_scores",
}
PATHS = [path for paths in SECTIONS.values() for path in paths]
NAMES = [path.rpartition(".")[2] for path in PATHS]

INTRODUCTION = """\
<!-- Written by `make api`. Edit the docstrings, not this file. -->

# API reference

What `rredcot` exports, and the classes behind a component of your own. [Extending](extending.md)
shows them at work, and says which names are stable. The tests run every example here. Each assumes
the import under its heading, and `import numpy as np`.

A *rollout* is one sampled completion, and **A** its advantage within its group. Its thinking is cut
into **T** *segments*. An *estimator* gives each segment a number **δ**, which says how much it
helped. It usually does so with *probes*: texts, such as the reference answer, that are scored after
a part of the thinking. A *rule* turns δ into **σ**, the segment's part of A.
[Method](method.md) has the equations.

Among the types, `Count` is an integer from 1 up, `NonNegative` a finite number from 0 up, and
`State` what [a component that learns](#stateful) keeps."""


def page() -> str:
    package = griffe.load(
        "rredcot",
        search_paths=[ROOT],
        docstring_parser="google",
        docstring_options={"returns_multiple_items": False, "returns_named_value": False},
    )
    contents = [
        [title, ", ".join(link(package[path].name) for path in paths)]
        for title, paths in SECTIONS.items()
    ]
    blocks = [INTRODUCTION, table(["for", "see"], contents)]
    for title, paths in SECTIONS.items():
        blocks.append(f"## {title}")
        for path in paths:
            blocks += entry(package[path])
    return "\n\n".join(blocks) + "\n"


def entry(item: griffe.Function | griffe.Class) -> Iterator[str]:
    """Yield the blocks of a function, or of a class with its properties and methods."""
    module = "rredcot" if item.name in rredcot.__all__ else item.module.path
    source = item.filepath.relative_to(ROOT).as_posix()
    about = [f"`from {module} import {item.name}`", f"[source](../{source})"]
    if item.is_class:
        about += [f"extends {link(str(base))}" for base in item.bases if str(base) in NAMES]
        about += ["takes keywords only"] if takes_keywords_only(item) else []
    yield f"### `{item.name}`"
    yield " · ".join(about)
    if item.is_function:
        yield signature(item.name, item)
    elif "__init__" in item.members and item["__init__"].lineno:  # A dataclass's has no line.
        yield signature(item.name, item["__init__"])
    yield from docstring(item)

    internal = INTERNAL.get(item.name, "").split()
    members = [m for name, m in item.members.items() if name[0] != "_" and name not in internal]
    properties = [m for m in members if "property" in m.labels]
    if properties:
        rows = [[f"`{m.name}`", type_of(m.annotation), " ".join(docstring(m))] for m in properties]
        yield table(["property", "type", "meaning"], rows)
    for method in filter(lambda member: member.is_function, members):
        yield f"#### `{item.name}.{method.name}`"
        yield signature(method.name, method)
        yield from docstring(method)


def docstring(item: griffe.Object) -> Iterator[str]:
    if not item.docstring:
        raise ValueError(f"{item.path} needs a docstring, or a place in INTERNAL.")
    for section in item.docstring.parsed:
        match section:
            case griffe.DocstringSectionText():
                yield text(section.value)
            case griffe.DocstringSectionParameters():
                rows = [
                    [f"`{each.name}`", type_of(each.annotation), text(each.description)]
                    for each in section.value
                ]
                yield table(["argument", "type", "meaning"], rows)
            case griffe.DocstringSectionAttributes():
                rows = [field(item[each.name], each.description) for each in section.value]
                yield table(["field", "type", "default", "meaning"], rows)
            case griffe.DocstringSectionReturns():
                [result] = section.value
                yield f"**Returns** {type_of(result.annotation)}. {text(result.description)}"
            case griffe.DocstringSectionRaises():
                for error in section.value:
                    yield f"**Raises** {type_of(error.annotation)}. {text(error.description)}"
            case griffe.DocstringSectionExamples():
                yield "**Example**"
                for kind, part in section.value:
                    is_code = kind is griffe.DocstringSectionKind.examples
                    yield indent(part, "    ") if is_code else text(part)
            case _:
                raise ValueError(f"{item.path} has a section that has no layout: {section.kind}.")


def signature(name: str, function: griffe.Function) -> str:
    """Return an indented block with the arguments and their defaults. Tables give the types."""
    kinds, arguments = griffe.ParameterKind, []
    stars = {kinds.var_positional: "*", kinds.var_keyword: "**"}
    for each in function.parameters:
        if each.kind is kinds.keyword_only and not any(a.startswith("*") for a in arguments):
            arguments.append("*")
        if each.kind in stars:
            arguments.append(stars[each.kind] + each.name)
        elif each.name not in ("self", "cls"):
            arguments.append(each.name if each.default is None else f"{each.name}={each.default}")
    if function.labels & {"classmethod", "staticmethod"}:
        name = f"{function.parent.name}.{name}"
    result = "" if function.name == "__init__" else f" -> {function.returns}"
    line = f"{name}({', '.join(arguments)}){result}"
    if len(line) > LINE_LENGTH:
        line = "\n".join([f"{name}(", *(f"    {each}," for each in arguments), f"){result}"])
    return indent(line, "    ")


def field(attribute: griffe.Attribute, description: str) -> list[str]:
    name = f"`{attribute.name}`"
    if attribute.labels == {"class-attribute"}:
        name += " (set on the class)"
    default = str(attribute.value or "") if "class-attribute" in attribute.labels else ""
    default = re.sub(r"^field\(default_factory=lambda: (.+)\)$", r"\1", default)
    default = re.sub(r"^field\(default_factory=(.+)\)$", r"\1()", default)
    return [name, type_of(attribute.annotation), default and f"`{default}`", text(description)]


def takes_keywords_only(kind: griffe.Class) -> bool:
    return any(re.search("^settings$|kw_only=True", str(each.value)) for each in kind.decorators)


def type_of(annotation: object) -> str:
    """Return a type as code, with a link to the first name in it that the page describes."""
    if annotation is None:
        return ""
    code = re.sub(r"Annotated\[(\w+), Field\(.*?\)\]", r"\1", str(annotation))
    known = [word for word in re.findall(r"\w+", code) if word in NAMES]
    return f"[`{code}`](#{known[0].lower()})" if known else f"`{code}`"


def text(markdown: str) -> str:
    """Return a docstring's text, with links from the names that the page describes."""
    return re.sub(rf"`({'|'.join(NAMES)})`", lambda name: link(name[1]), markdown)


def link(name: str) -> str:
    return f"[`{name}`](#{name.lower()})"


def table(header: list[str], rows: list[list[str]]) -> str:
    """Return a table without its empty columns."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    lines = [
        "| " + " | ".join(cell.replace("\n", " ").replace("|", r"\|") for cell in row) + " |"
        for row in zip(*columns, strict=True)
    ]
    return "\n".join([lines[0], "|---" * len(columns) + "|", *lines[1:]])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
