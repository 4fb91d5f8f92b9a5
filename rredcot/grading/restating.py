r"""Answers that have the right value only because they leave the problem's work undone.

Where a problem sets a formula to work out, as "Simplify \sqrt{242}" does, its value is free to
copy. The answer must then be worked out as far as the gold is.
"""

import re
from collections.abc import Callable, Iterator

from rredcot.grading.compare import fraction, ordered
from rredcot.grading.grammar import Tree, branches, read, variables, walk

_LONGEST_PROBLEM = 5000  # What is asked stands at the end.
_SPARE_OPERATIONS = 2  # `\cos x / \sin x` is as good as `\cot x`.
_FORMULA = re.compile(
    r"\$\$?(?:\\.|[^$\\])+\$\$?|\\\(.+?\\\)|\\\[.+?\\\]|\\begin\{(?:align|equation).+?\\end\S+"
    # Without delimiters: numbers, signs, commands and short products, up to the next word.
    r"|(?=\S)(?:\\[a-zA-Z]+|(?<![a-zA-Z])(?:sqrt|sin|cos|tan|log|ln|[a-zA-Z])(?![a-zA-Z])"
    r"|(?<![a-zA-Z])[a-z]{2,3}(?= ?[-+^] ?[\d(])|(?<=[\d+])[a-z]{2,3}\b|[.,](?=\d)"
    r"|[-−+*/^×÷·√π°²³!%=<>_|(){}\d ])+",
    re.S,
)
# What is no part of a formula: its environment, a name before it, and what closes it.
_EDGES = re.compile(
    r"\\(?:begin|end)\{(?:align|equation)\*?\}|\A\$*[a-zA-Z](?:\(\w\))? ?=|(?:[\s$=?.,]|\\[])])+\Z"
)
# The words before a formula that set it as the task.
_TASK = re.compile(
    r"(?:(?P<factor>\bfactor(?:i[sz]e)?|因式分解|分解因式)|(?P<expand>\bexpand|展开)"
    r"|(?P<evaluate>\b(?:simplify|evaluate|compute|calculate|work out)|化简|计算)"
    r"|(?P<other>\b(?:rationali[sz]e|reduce|convert|(?:re)?write|express)(?: [a-z]+){0,4}"
    r"|\b(?:solve|find|what is)))"
    r"(?:[\s:.,\uff1a]|\b(?:the|this|following|expression|value|of|fraction|number|decimal|product"
    r"|sum|quotient|polynomial|integral|limit|denominator|equation|completely|fully|exact(?:ly)?"
    r"|and|simplify|below)\b)*\Z",
    re.I,
)
_NUMBER = re.compile(r"(?<![_\d])(?<!_\{)\d")  # Not an index.
# Such a problem holds its answer by design.
_CHOOSING = re.compile(r"\bwhich (?:is|of|number|one)\b", re.I)


def restates(problem: str, gold: str, given: str, same: Callable[[str, str], bool]) -> bool:
    """Say whether `given`, which is the `same` as `gold`, is a copy or is not worked out."""
    wanted, answer = _result(gold), _result(given)
    if variables(answer) - variables(wanted) or answer[0] == "unread":
        answer = read(given)  # The last side may be a name: `2 + 3 = x`.
    if ordered(answer) == ordered(wanted):
        return False
    is_unfinished = _is_unfinished(answer, wanted)
    for formula, task in _formulas(problem[-_LONGEST_PROBLEM:]):
        if task == "factor" and _is_less_factored(answer, wanted):
            return True
        if task == "expand" and _brackets(answer) > _brackets(wanted):
            return True
        # In "Compute a + b", the formula only names what is asked for.
        if task == "evaluate" and is_unfinished and _NUMBER.search(formula):
            return True
        shown = read(formula)
        is_copy = _contains(answer, shown) or read(given) == shown
        # Without a task, a formula that is as simple as the gold merely stands in the problem.
        is_longer = len(_operations(shown)) > len(_operations(wanted))
        is_work = task or is_longer or _is_unfinished(shown, wanted)
        is_left_undone = (is_copy or is_unfinished) and not _contains(read(gold), shown)
        if is_work and is_left_undone and same(gold, formula):
            return True
    return False


def _formulas(problem: str) -> Iterator[tuple[str, str | None]]:
    """Yield each formula, or side of an equation, with the kind of task that is set on it."""
    is_choice = _CHOOSING.search(problem)
    for match in _FORMULA.finditer(problem):
        formula = _EDGES.sub("", match[0])
        task = _TASK.search(problem, max(match.start() - 80, 0), match.start())
        if task:
            yield formula, task.lastgroup
        if not is_choice:
            yield from ((side, None) for side in formula.split("="))


def _result(answer: str) -> Tree:
    return read(answer.rpartition("=")[2])


def _contains(tree: Tree, part: Tree) -> bool:
    return ordered(part) in walk(ordered(tree))


def _is_less_factored(answer: Tree, wanted: Tree) -> bool:
    is_still_a_sum = answer[0] == "add" and wanted[0] != "add"
    return is_still_a_sum or _brackets(answer) < _brackets(wanted)


def _brackets(tree: Tree) -> int:
    """Count the sums that are factors."""
    products = [node for node in walk(tree) if node[0] in ("mul", "pow")]
    return sum(factor[0] == "add" for node in products for factor in node[1:])


def _is_unfinished(answer: Tree, wanted: Tree) -> bool:
    """Say whether `answer` is much longer than `wanted`, or has another kind of step left."""
    given, needed = _operations(answer), _operations(wanted)
    allowed = len(needed) + _SPARE_OPERATIONS if needed else 0
    return len(given) > allowed or not set(map(_step_left, given)) <= {"", *map(_step_left, needed)}


def _operations(tree: Tree) -> list[Tree]:
    if _is_number(tree):
        return []
    inner = [node for branch in branches(tree) for node in _operations(branch)]
    return [tree, *inner] if tree[0] in ("add", "mul", "div", "pow", "function") else inner


def _step_left(operation: Tree) -> str:
    """Return the kind of `operation` if it could be carried out, as `2 + 3` or `x + 2x` could."""
    match operation:
        case ("function", "root", radicand, _) | ("pow", radicand, ("div", _, _)):
            value = fraction(radicand) if _is_number(radicand) else None
            is_simplest = value and all(value.numerator % n**2 for n in range(2, 100))
            return "" if is_simplest or variables(radicand) else "root"
        case ("function", name, *_):
            return "" if variables(operation) else name
        case ("add", *terms):
            return "add" if len(set(map(_without_coefficient, terms))) < len(terms) else ""
    return operation[0] if sum(map(_is_number, branches(operation))) > 1 else ""


def _without_coefficient(term: Tree) -> frozenset[Tree]:
    if term[0] == "neg":
        return _without_coefficient(term[1])
    factors = term[1:] if term[0] == "mul" else [term]
    return frozenset(factor for factor in factors if not _is_number(factor))


def _is_number(tree: Tree) -> bool:
    r"""`-2.5`, `\frac34` and `3 \times 10^8` are numbers. `\frac68` is still a division."""
    value = fraction(tree)
    match tree:
        case ("neg", inner):
            return _is_number(inner)
        case ("div", top, bottom) if value is not None:
            return _is_number(top) and 1 < value.denominator == fraction(bottom)
    return value is not None
