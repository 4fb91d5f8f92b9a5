"""Why a row is unusable: it is damaged, it has no gold, or no right reply would match its gold.

Most rules are patterns of English wording and of LaTeX. tests/data/test_filters.py has examples.
"""

import re

from rredcot.data.rows import Row
from rredcot.grading.boxes import Box, find_boxes, last_run
from rredcot.grading.compare import plainly_same
from rredcot.grading.notation import normal_form, split_list
from rredcot.grading.options import choice_of, listed_options, split_option
from rredcot.grading.references import conclusion, split_reference

# The reasons for which a gold is only doubtful. A user's own benchmark keeps such rows.
DOUBTS = {
    "piece_of_answer",
    "repeats_question",
    "several_parts",
    "letter_and_value_disagree",
    "matches_no_option",
}

# Damage.
# The label of a spreadsheet's row of sums.
_TOTAL = r"(?i)(?:(?:grand |sub)?totals?|sum|summe|gesamt|合计|总计) ?:?"
_ERROR_CELL = r"(?m)^(?:[A-Z]\. )?#(?:REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|N/A$|SPILL!)"
# Half a Unicode character, or LaTeX with one backslash in JSON: `"\frac"` is a form feed and `rac`.
_BROKEN_TEXT = (
    r"[\ud800-\udfff]|[\a\x08\f\v][a-z]|\r(?:ight|ho|angle|floor|ceil|m\b)|\n(?:eq|abla|otin)\b"
    r"|\t(?:imes|heta|frac|riangle|ilde|ext(?:bf|it|rm)?\b|au\b"
    r"|(?:an|o) ?[\d(\\{^]|(?:an|o) [b-zA-Z]\b)"
)

# Answers that are no golds.
_LONGEST_ANSWER = 1000
_PLACEHOLDER = r"(?i)[-?.\s]*|nan|null|#?n/a|not ?found|tbd|todo|#[a-z/0]+[!?]"
# What a spreadsheet makes of `1/2`.
_DATE = r"\d\d?-(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_QED = r"(?i)(?:\\text\w*\{)?\s*(?:proof|proved|proven|q\.?e\.?d|\\(?:black)?square|\\box)[.\s}]*"
_ASKS_FOR_A_PROOF = r"\b(?:[Pp]rove\b|(?:Show|Demonstrate) that\b)|证明"
_ASKS_FOR_A_VALUE = (
    r"(?i)\?|\b(?:find|compute|determine|calculate|evaluate|solve|what|how m(?:any|uch))\b"
)

# Boxes that are a piece of the answer.
# Some patterns take more than linear time. What is asked stands at the end.
_LONGEST_QUESTION = 10_000
# A formula may go on outside its delimiters, as in `-$\boxed{3}$`.
_DELIMITERS = re.compile(r"(?<!\\)\$|\\[()]|\\(?:left|right|q?quad)\b|\\[,;! ]")
# What ties a box to the formula around it: `-\boxed{2}`, `\frac{\boxed{2}}{3}`, `(1, \boxed{2})`.
_TIED_BEFORE = re.compile(
    r"(?:\d(?! )|[\w})](?<!\bis) ?[+/^]|(?:[\d=(\[<>≤≥}]|\b[a-z]|\\[lg]eq?) ?-|(?:^|\w )-(?! )"
    r"|\\(?:pm|cup|times|cdot)|\\(?:[dt]?frac|sqrt) ?\{|[\^}]\{|(?<!\\)[(\[][^()\[\]=]{1,50},) ?\Z"
)
# `\boxed{2}+x`, `\boxed{2}:3`, `\boxed{2}\pi`, `\boxed{(0, 1)} \cup …` or `(\boxed{1}, 2)`.
_TIED_AFTER = re.compile(
    r"[xyzi]\b|(?:\^\{?|\.| ?: ?)\d"
    r"| ?(?:[-+*] ?(?![a-zA-Z]{3})[\w\\(]|/ ?\(?(?:\d|\\sqrt|\\pi|[a-cnxyz]\b)"
    r"|(?:\\pm ?)?\\(?:cup|sqrt|pi|times|cdot|div)\b|,[^()\[\]=]{0,30}[^()\[\]=\\][)\]])"
)
# A character or a command that is no part of a word.
_MATHS = r"(?:\\[a-z]+|\b(?:and|or)\b|[a-zA-Z](?![a-zA-Z])|(?!\. )[^a-zA-Z])"
# The other items of a list: `, n = 4 and n = 14.` after a box, and `are 2, 4 and ` before it.
_LISTED_AFTER = re.compile(rf" ?(?:[,;] ?(?:and |or )?|and |or )({_MATHS}*+)(?:\. |\Z)")
_LISTED_BEFORE = re.compile(
    rf"\b(?:are|answer is):? {_MATHS}*[\d)}}],? ?(?:,|and|or) (?:\w ?= ?)?\Z"
    rf"|(?:^|[a-z,:] )(\w) ?=(?:(?!=){_MATHS})+(?:,|\band|\bor) \1 ?= ?\Z"
)
# The left side of `x - y + 1 = \boxed{0}`, where that equation is what was asked for.
_LEFT_SIDE = re.compile(r"x[^=]*[+-][^=]*y[^=]*= ?\Z")
_ASKS_FOR_AN_EQUATION = re.compile(
    r"(?:[Ff]ind|[Dd]etermine|[Ww]hat is|then) the (?:\w+ )?equation"
)
_INEQUALITY = r"(?:[<>≤≥]|\\(?:[lg]t|[lg]eq?(?:slant)?)(?![a-z]))"
_BOUND_BEFORE = re.compile(rf"{_INEQUALITY} ?\Z")
_BOUND_AFTER = re.compile(rf" ?{_INEQUALITY}")
# The rest of a formula that goes on to a result, as in the check `\boxed{3} + 2 = 5`.
_GOES_ON = re.compile(r"(?:\\[a-z]+|[a-z](?![a-z])|[^a-z,.]){0,80}=")
_ASKS_FOR_A_RANGE = re.compile(r"\brange\b|solution set|\b[Ss]olve\b|\bdomain\b|\bintervals?\b")
_ASKS_FOR_A_BOUND = re.compile(r"(?:max|min)im|(?:larg|small|great)est|least|most|\bbound")
# Such a question is answered by a piece of a formula, as is "the area is $k\pi$. Find k."
_ASKS_FOR_A_PIECE = re.compile(
    r"coefficient|constant term|remainder|exponent|numerator|denominator|[xyz]\$?-coordinate"
    r"|missing|\\square|\\Box|□|in the form|\b[a-z] ?\\(?:pi|sqrt)"
)

# Boxes that repeat the question.
_PROVE = re.compile(r"\b(?:[Pp]rove|(?:[Ss]how|[Dd]emonstrate|[Vv]erify) that)\b|证明|求证")
_ASK = re.compile(
    r"\?|_\\?_|求(?!证)"
    r"|\b(?i:find|compute|determine|calculate|evaluate|simplify|solve|factori[sz]e|discuss)\b"
    r"|\b(?:Write|write down|Express|Compare|Estimate|List|What|How m(?:any|uch))\b"
)
_RELATION = re.compile(rf"[=≠⊥∥]|{_INEQUALITY}|\\(?:neq?|perp|parallel|cong|sim|mid|equiv)\b")
# A problem that offers candidates holds its own answer by design.
_CHOOSING = re.compile(r"\b(?:which|among|choose|select|following|options?)\b", re.I)
_FORMULA = re.compile(r"\$([^$]+)\$|\\\((.+?)\\\)|\\\[(.+?)\\\]", re.S)
# `x=1` may well stand in a problem and be its answer too.
_SHORTEST_REPEAT = 9

# Problems in several parts.
# A part's number: `(2)`, `(II)`, `(b)`, or at the start of a line `2.`, `b)` and `Part 2`.
_PART = re.compile(
    r"(?<![\w}')^])[(\uff08] ?(?:[1-6a-fA-F\u2160-\u2175]|I{1,3}|IV|i{1,3}|iv) ?[)\uff09]"
    r"|(?:^|\n|<br/?>)[ *#$]*(?:Part |Question )?(?:[1-6a-fA-F]|I{1,3})[.):](?!\d)"
    r"|(?<=[.:;?$] )[1-6a-f]\)"
)
# A stem that asks for each of the items after it: "Calculate:", "Solve the following equations."
_ASKS_FOR_EACH = re.compile(
    r"\b(?:calculate|compute|simplify|evaluate|factor\w*|solve|find|determine)"
    r"(?:(?: [\w ]{0,40})? the(?: following)? (?:expression|equation|function|polynomial|value)s"
    r"| the following)?[:.\s$\\]*(?:<br/?>)?[\s$\\(]*\Z",
    re.I,
)
_BLANK = re.compile(r"(?:\\?_){2,}")
# Between two blanks, a word or `, b =` begins another question.
_ASKS_ANEW = re.compile(r"(?<![\\a-z])[a-z]{3}|[,;].*=")


def damage(row: Row, stated: str, *, in_spreadsheet: bool) -> str | None:
    """Return what a spreadsheet or a JSON writer has done to a row and its `stated` answer."""
    # An id such as `sum` may name a real problem, which has words.
    label = row.problem if any(map(str.isalpha, row.problem)) else row.id
    if in_spreadsheet and re.fullmatch(_TOTAL, label):
        return "total_row"
    texts = [row.problem, *row.solutions]
    if any(re.search(_ERROR_CELL, text) for text in texts):
        return "error_cell"
    return "broken_text" if any(re.search(_BROKEN_TEXT, t) for t in [stated, *texts]) else None


def answer_fault(answer: str) -> str | None:
    """Return the reason why `answer` can be no gold, if there is one."""
    if len(answer) > _LONGEST_ANSWER:
        return "answer_too_long"
    if re.fullmatch(_DATE, answer):
        return "answer_became_a_date"
    return "no_answer" if re.fullmatch(_PLACEHOLDER, answer) else None


def is_proof(row: Row) -> bool:
    """A proof has nothing to check, even when its solution boxes the claim."""
    if re.search(_ASKS_FOR_A_PROOF, row.question) and not re.search(
        _ASKS_FOR_A_VALUE, row.question
    ):
        return True
    return bool(re.fullmatch(_QED, row.answer))


def reviewed(row: Row, *, stated: bool) -> tuple[Row, str | None]:
    """Return `row` with all its golds, and the reason to drop it, if there is one.

    Unless a column `stated` the answer, it is from a solution's boxes, and empty if they differ.
    """
    solution = next(filter(find_boxes, map(conclusion, row.solutions)), "")
    boxes = find_boxes(solution)
    contents = [box.content for box in boxes]
    if stated and row.answer not in contents:
        boxes = []
    question = row.question[-_LONGEST_QUESTION:]
    options = listed_options(question)
    # `-\boxed{2}` does not choose the option 2.
    if options and not (boxes and _is_piece(options.stem, solution, boxes)):
        choice = choice_of(options, [row.answer] if row.answer else contents, solution)
        if choice and choice.disagrees:
            return row, "letter_and_value_disagree" if row.answer else "several_boxes"
        if choice:
            # What a column or a closing line says stays the answer.
            own = [row.answer] if stated or not boxes else []
            return row.with_answers(own + choice.golds), None
    if not row.answer and not options and _is_value_then_letter(solution, boxes):
        row, boxes = row.with_answers([split_reference(contents[0])[0]]), boxes[:1]
    if not row.answer:
        return row, "several_boxes"
    is_bound = bool(boxes and _BOUND_BEFORE.search(_beside(solution, boxes[-1])[0]))
    if _repeats_question(question, row.answer, is_bound=is_bound):
        return row, "repeats_question"
    if boxes and _is_piece(question, solution, boxes):
        return row, "piece_of_answer"
    if _leaves_parts_open(question, row.answer, solution, boxes):
        return row, "several_parts"
    # Other items may be statements, of which the gold is the number that hold.
    if options and all(re.fullmatch(r"-?[\d.,]+", text) for text in options.values.values()):
        return row, "matches_no_option"
    return row, None


def _is_value_then_letter(solution: str, boxes: list[Box]) -> bool:
    """Say whether a value is boxed and then its letter, where the problem has lost its options."""
    if len(boxes) != 2 or not re.search(r"(?i)option|choice|answer", solution[boxes[0].end :]):
        return False
    value, label = (split_option(box.content) for box in boxes)
    agrees = not label.value or plainly_same(boxes[0].content, label.value)
    return bool(label.letter) and not value.letter and agrees


def _is_piece(problem: str, solution: str, boxes: list[Box]) -> bool:
    """Say whether the last box stands inside a longer formula or list, which is the answer."""
    box = boxes[-1]
    before, after = _beside(solution, box)
    if _TIED_BEFORE.search(before) or _TIED_AFTER.match(after):
        return not _GOES_ON.match(after) and not _ASKS_FOR_A_PIECE.search(problem)
    if _BOUND_BEFORE.search(before) or _BOUND_AFTER.match(after):
        # `x \ge \boxed{4}` answers a question for the least x, but not one for its range.
        return bool(_ASKS_FOR_A_RANGE.search(problem)) and not _ASKS_FOR_A_BOUND.search(problem)
    others = _LISTED_AFTER.match(after)
    if others and re.search(r"\d", others[1]):
        # `0.5 or 1/2` and `B, 45` are one answer each.
        return not plainly_same(box.content, others[1]) and not split_option(box.content).letter
    if box.content.isdigit() and _LEFT_SIDE.search(before):
        return bool(_ASKS_FOR_AN_EQUATION.search(problem))
    return bool(_LISTED_BEFORE.search(_beside(solution, last_run(solution, boxes)[0])[0]))


def _beside(solution: str, box: Box) -> tuple[str, str]:
    """Return what stands just before and after `box` on its line, without delimiters."""

    def plain(text: str) -> str:
        return re.sub(r"\s+", " ", _DELIMITERS.sub("", text))

    before = solution[max(box.start - 80, 0) : box.start].rpartition("\n")[2]
    return plain(before), plain(solution[box.end : box.end + 200].partition("\n")[0])


def _repeats_question(problem: str, answer: str, *, is_bound: bool) -> bool:
    # A blank that was filled in. A box that a question follows is a worked example's.
    _, filled, after = problem.rpartition(f"\\boxed{{{answer}}}")
    if filled and not _ASK.search(after) and not _CHOOSING.search(problem):
        return True
    is_relation = _RELATION.search(answer)
    if not is_relation and not is_bound:
        return False
    # The whole claim, or the bound in it: `T_n < \boxed{2}` for "prove that T_n < 2".
    claims = " ".join(_ASK.split(text)[0] for text in _PROVE.split(problem)[1:])
    written, sign = normal_form(answer), "" if is_relation else _INEQUALITY
    if re.search(rf"{sign}{re.escape(written)}(?![\d^_+-])", normal_form(claims)):
        return True
    if (
        not is_relation
        or len("".join(answer.split())) < _SHORTEST_REPEAT
        or _CHOOSING.search(problem)
    ):
        return False
    return any(normal_form("".join(groups)) == written for groups in _FORMULA.findall(problem))


def _leaves_parts_open(problem: str, answer: str, solution: str, boxes: list[Box]) -> bool:
    # The blanks of `__ : __` or `1 __ 2 __ 3` make one answer.
    asked = 1 + sum(bool(_ASKS_ANEW.search(text)) for text in _BLANK.split(problem)[1:-1])
    stem, *parts = _PART.split(problem)
    if len(parts) > 1:
        asks_for_each = _ASKS_FOR_EACH.search(stem[-100:]) and "system" not in stem
        questions = [part for part in parts if asks_for_each or _ASK.search(part)]
        asked = max(asked, len(questions))
        # A box that closes a proof answers none of the parts before it.
        if boxes and questions and _PROVE.search(parts[-1]) and not _ASK.search(parts[-1]):
            last_number = _PART.findall(problem)[-1].strip()
            asked += last_number in solution[: boxes[0].start]
    return asked > 1 and len(split_list(answer.replace(r"\quad", ","))) < asked
