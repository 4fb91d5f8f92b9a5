"""Finding the answer that a completion commits to: the last one that it marks."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

from rredcot.grading import words
from rredcot.grading.boxes import find_boxes, last_run
from rredcot.grading.compare import split_unit
from rredcot.grading.grammar import read
from rredcot.grading.notation import plain_unicode, tokenise
from rredcot.grading.options import is_letter, split_option
from rredcot.models.thinking import THINK_OPEN, last_close, standard

Extraction = Literal["strict", "lenient"]

_LONGEST_GAP = 200  # Characters between two boxes of one answer.
_UNCLOSED_BOX = re.compile(r"\\boxed\s*\{(?!\s*\}|\\phantom)")
_NUMBER = re.compile(r"(?:(?<![\w)])-)?(?:\d+(?:,\d{3}(?!\d))*(?:\.\d+)?|\.\d+)(?:/\d+)?")
_PROSE = re.compile(r"(?:[^\W\d]+,? ){3,}[^\W\d]+")
_OR = re.compile(rf"\b(?:{words.OR}|alternatively)\b", re.I)
# What only lists or labels the next box: `\quad`, `and`, `Part (ii)`.
_LISTING = re.compile(rf"\\[a-z]+|{_OR.pattern}|\b(?:and|part|option|answer \d|[ivx]+)\b", re.I)
_LEADS_ON = re.compile(r"\b(?:so|thus|hence|therefore|giving|but|no|wait|actually|instead)\b", re.I)

# The rest is for an answer without a box. Nothing says where such an answer starts and ends, so
# all of its sentence must be understood.
_LONGEST_SENTENCE = 1000  # These patterns run outside the deadline, so their input is bounded.
_SENTENCE_END = re.compile(
    r"(?<![ap]\.m)(?<!approx)(?<!i\.e)\.(?=\s|$)|[\n。]|[!?](?= [A-Z])|</(?:final_)?answer>|<\|"
)
_DISPLAY = re.compile(r"\\\[(?:(?!\\\[).){0,1000}?\\\]|\$\$.{0,1000}?\$\$", re.S)
_MARKUP = re.compile(
    r"(?<!\\)(?:\$|\\[][()])|\\(?:begin|end)\{(?:equation|align|gather)(?:ed)?\*?\}"  # Delimiters
    r"|`|(?<![\w)}])\*\*|\*\*(?![\w({])|(?<!\w)__|__(?!\w)|</?(?:b|strong|em)>"  # Not `2**10`
    r"|[\"“”✅✓✔∎□]|\\(?:blacksquare|square|qed|checkmark)\b"
)

_ANSWER = "answer|ans|respuesta|réponse|antwort|resposta|risposta|ответ|jawaban|đáp án"
# GSM8K's mark, but no heading such as `#### 1. Check` or `#### Summary`.
_HASHES = r"(?<!#)####(?!#| ?\**(?:\d{1,9}[.)] \**\w|[^\W\d]{2}|[^\W\da-zA-Z]|$))"
_ANSWER_LINE = re.compile(
    rf"\n[ #*>_]{{0,9}}(?:(?:final |correct |最终)?(?:{_ANSWER}|答案)[ *_]{{0,3}}(?:[:\uff1a]|$)"
    rf"|{_HASHES}|<answer>)",
    re.I | re.M,
)
_MARKER = re.compile(
    rf"(?:\b(?:{_ANSWER}|(?<=correct )(?:option|choice))(?: final[e]?| correcta)?"
    r"(?: to (?:the|this|your) (?:question|problem))?\*{0,2}"
    r"(?: (?:is|(?:must|should|will|would) be|es|est|ist|lautet|é|è)\b| ?(?:[:=]|->))"
    rf"|^[#* ]{{0,9}}(?:final )?(?:{_ANSWER})[* ]{{0,9}}$|<(?:final_)?answer>|{_HASHES}"
    r"|答案(?:[是為为选]|应该?[是为]| ?:)|答 ?:|故选|答え(?:は| ?:)|정?답(?:은| ?:))"
    # `The answer is consistent with the table` is about an answer, and gives none.
    r"(?! ?(?:\w{1,12}ly |also |indeed )?(?:consistent|correct|right|valid|reasonable|unique"
    r"|verified|confirmed|checked|rounded|expressed|written|based|obtained|found|independent|in"
    r"|an integer|the same|boxed|what)\b)",
    re.I | re.M,
)
# `The answer is even` is such a remark too, where an answer was given before.
_PROPERTY = re.compile(r" (?:indeed )?(?:even|odd|positive|prime|real|finite)\b")
# The words before "answer" that make it the reply's own, and not a wrong or a possible one.
_OWN = re.compile(
    r"(?:^|[^\w ]|\b(?:the|my|our|your|so|thus|hence|therefore|la|die|a)\b|\d|[^\x00-\x7f]) ?"
    r"(?:(?:final|correct|right|exact|best|true|real|actual|required|desired|numerical|simplified"
    r"|short|only|richtige|bonne) ){0,3}$",
    re.I,
)
# `Many say the answer is 5`, `the square of the answer is 5`
_HEARSAY = re.compile(r"\b(?:of|claims?|says?|said|thought|naive(?:ly)?|(?<!I )thinks?)\b", re.I)
# Where the reason for an answer starts: `5, since 2 + 3 = 5`, `5 (see step 2)`, `Yes, it is`.
_REASON = re.compile(
    r"[,;:]? ?(?:[-–—] )?\b(?:since|because|as|which|so(?!.*\d)|where|regardless"
    r"|when(?!.*\b(?:when|if|else)\b)|given(?! by)|i\.e|that is)\b"
    r"|, (?:obtained|found|achieved|attained) | and (?:it|this) (?=occurs|is attained)|,? ?因为"
    r"| \((?P<aside>[^()]*(?<![\\a-zA-Z])[a-zA-Z][a-z][^()]*)|(?<=\d) \((?=[\d ×*+=-]{3,}\))"
    r"|(?:;| ?—| [-–] )(?=[ \d]*[a-z]{2})|, not (?=\d)|(?<=^[yY]es),|(?<=^[nN]o),|です|입니다"
)
# What takes an answer back or adds a guess: `No, 6`, `That is wrong`, or values on their own.
_SECOND_THOUGHT = re.compile(
    rf"[.!?;\n] ?(?:{words.OR}|{words.GUESS}|alternatively|actually|no,|wait|hmm|sorry|correction"
    r"|but|just kidding)[ ,.:!]*(?:it(?:'s| is| could be| might be) )?(?:[-(\\]?\d|[A-J]\b|$)"
    r"|\b(?:which|this|that)(?: answer)?(?: is|'s) (?:wrong|incorrect|not (?:right|correct))"
    r"|\A(?:[.\s]+(?:and )?(?:-?\d[\d/]*|\(?[A-J]\)?))+[.\s。]*\Z",
    re.I,
)
# What may stand before the value: `exactly`, or `The largest n is`.
_FILLERS = rf"(?:,? ?\b(?i:{words.FILLER})\b[,:]?)* ?"
_INTRODUCTION = re.compile(rf"^{_FILLERS}|(?:\b(?:{words.LINK})\b|[是为]):?{_FILLERS}")
# What may follow the value and its unit, to tell what is counted: `for the floor`.
_DESCRIPTION = re.compile(
    r"(?= (?:in (?!total|all)|(?:on|at|for|after|during|with|from|by|to|each|every|an?|are|were"
    r"|that|of the|is the|and [a-z]{3,}) ))"
)
_HARMLESS = re.compile(
    r"\b(?:in|on|for|after|the|all) \w+ (?=[a-z])(?!sign)|in (?:this case|\w+est (?:form|terms))"
)
_ARITHMETIC = re.compile(rf"\d|\b(?:{words.NUMBER}|{'|'.join(words.PARTS)}|sign|reverse)\b")


class Answer(NamedTuple):
    """`value` is what a verifier is given. The strict one asks that one of `readings` be right.

    A reading has the unit that follows the value, or the boxes that repeat it.
    """

    value: str
    readings: list[str]


def extract_answer(completion: str, *, thinking_open: bool = False) -> str | None:
    """Return the answer that `completion` commits to after its thinking, or None.

    That is its last run of boxes, or a later line that begins with `Answer:` or `####`. A reply
    without a box may also say "the answer is", or be one bare expression. `thinking_open` says
    that the prompt ended inside `<think>`.
    """
    reply, finished = after_thinking(completion, thinking_open)
    answer = find_answer(reply)
    return answer.value if answer and finished else None


def after_thinking(completion: str, thinking_open: bool) -> tuple[str, bool]:
    """Return the text after the last thinking that was closed, and whether all thinking was."""
    text = standard(completion)
    closing = last_close(text)
    if closing:
        return text[closing.end :], closing.is_final
    return text, THINK_OPEN not in text and not thinking_open


def last_box_or_number(reply: str) -> str | None:
    found = [box.content for box in find_boxes(reply)] or _NUMBER.findall(plain_unicode(reply))
    return found[-1] if found else None


@lru_cache(maxsize=8)  # The strict verifier comes back for the readings.
def find_answer(reply: str) -> Answer | None:
    """Return the last answer that `reply`, the text after the thinking, marks."""
    boxes = last_run(reply, find_boxes(reply), _are_one_answer)
    rest = reply[boxes[-1].end :] if boxes else reply
    if _UNCLOSED_BOX.search(rest):
        return None
    if not boxes:
        return _stated_answer(reply, which=-1)
    parts = [box.content for box in boxes]
    # `A or C` is a guess, where `A, C` selects both.
    is_guess = _OR.search(reply, boxes[0].end, boxes[-1].start) and all(map(is_letter, parts))
    joint = " or " if is_guess else ", "
    # Boxes that repeat may be one answer said twice, or all of the gold `7, 7`.
    value = joint.join(_said_once(parts))
    boxed = Answer(value, [value, joint.join(parts)])
    lines = list(_ANSWER_LINE.finditer(rest))
    return _closing_answer(rest[lines[-1].start() :], boxed) if lines else boxed


def _are_one_answer(gap: str) -> bool:
    """Boxes are one answer if no words part them, or if one sentence lists them."""
    if len(gap) > _LONGEST_GAP:
        return gap.isspace()
    has_words = re.search(r"[^\W\d]{2}", _LISTING.sub("", gap))
    return not has_words or not (_SENTENCE_END.search(gap) or _LEADS_ON.search(gap))


def _said_once(parts: list[str]) -> list[str]:
    """`2, 3, 2, 3` only says it again, while `B, B, C` keeps its repeats."""
    members = ", ".join(parts).split(", ")
    for size in range(1, min(len(members), 8)):
        if len(parts) > 1 and members == members[:size] * (len(members) // size):
            return members[:size]
    return parts


def _closing_answer(closing: str, boxed: Answer) -> Answer | None:
    """Return what a line after the boxes marks. One that only talks about them leaves them."""
    stated = _stated_answer(closing, which=0)
    if stated and not _PROSE.fullmatch(stated.value):
        return stated
    numbers = set(re.findall(r"\d+", closing))
    repeats_box = numbers.issuperset(re.findall(r"\d+", boxed.value))
    return boxed if repeats_box or not numbers else None


def _stated_answer(reply: str, which: int) -> Answer | None:
    """Return the first (0) or last (-1) answer that `reply` states without a box."""
    text = _without_markup(reply)
    markers = list(_MARKER.finditer(text))
    if not markers:
        return _bare_answer(text.strip().removesuffix("."))
    if len(markers) > 1 and _PROPERTY.match(text, markers[-1].end()):
        markers.pop()
    marker = markers[which]
    if not marker[0].startswith(("#", "<")) and not _is_own(text[: marker.start()]):
        return None
    rest = re.sub(r"^[: \n]*(?:(?<=\n)[-*•] )?", "", text[marker.end() :])
    clause = _SENTENCE_END.split(rest, maxsplit=1)[0]
    if len(clause) > _LONGEST_SENTENCE:
        return None
    reason = _REASON.search(clause)
    if reason:
        if words.QUALIFIER.search(re.sub(r"not \d", "", reason["aside"] or "")):
            return None
        clause = clause[: reason.start()]
    if _SECOND_THOUGHT.search(rest[len(clause) :]):
        return None
    clause = clause.strip(" *'")
    return _value_in(clause if "{" in clause else clause.removesuffix("}"))  # The end of JSON.


def _without_markup(text: str) -> str:
    """Return `text` without Markdown and maths delimiters, and with displayed maths on one line."""
    text = _DISPLAY.sub(lambda math: f" {' '.join(math[0].split())} ", plain_unicode(text))
    text = re.sub(r"[^\S\n]+", " ", _MARKUP.sub("", text))
    return re.sub(r" ?\n[\n ]*", "\n", text)


def _bare_answer(reply: str) -> Answer | None:
    """A reply that is all mathematics, an option, or yes or no, is its own answer."""
    if len(reply) > _LONGEST_SENTENCE or "\n" in reply:
        return None
    is_value = re.search(r"[\d\\=+^]", reply) and _is_value(reply)
    is_option = re.match(r"\(?[A-J]\b", reply) and split_option(reply).letter
    if is_value or is_option or reply.lower() in ("yes", "no", "true", "false"):
        return Answer(reply, [reply])
    return None


def _is_own(before: str) -> bool:
    """Say whether the answer that follows `before` is the reply's own, and put forward as sure."""
    lead = _SENTENCE_END.split(before[-_LONGEST_SENTENCE:])[-1]
    clause = re.split(r"[,;:] (?!or\b)|\b(?i:then|but|however)\b", lead)[-1]
    is_doubted = words.QUALIFIER.search(clause) or _HEARSAY.search(clause[-30:])
    return not is_doubted and bool(_OWN.search(lead[-80:]))


def _value_in(clause: str) -> Answer | None:
    """Read `clause` as a subject, a value and a description: `Tom needs 42 tiles for the floor`."""
    if split_option(clause).letter:
        return Answer(clause, [clause])
    for introduction in _INTRODUCTION.finditer(clause):
        subject, rest = clause[: introduction.start()], clause[introduction.end() :]
        value = _DESCRIPTION.split(rest)[0]
        if not _is_value(value):
            continue
        after = rest.removeprefix(value)
        description = _HARMLESS.sub("", after).strip()
        unit, amount = split_unit(read(value))
        # Free words may follow a unit, or a value that has a subject. `5 in reverse` has neither.
        if description and not (unit or subject or description.startswith("is ")):
            return None
        if words.QUALIFIER.search(subject + after) or _ARITHMETIC.search(description):
            return None
        number = re.match(r"[-\d.,/]*\d", value)
        return Answer(number[0] if number and read(number[0]) == amount else value, [value])
    is_phrase = read(clause)[0] == "words" or not re.search(r"(?<!\\)\b[^\W\d]{2}", clause)
    return Answer(clause, [clause]) if clause and is_phrase else None


def _is_value(text: str) -> bool:
    """Say whether the grammar reads `text`, with no words before the value."""
    if read(text)[0] in ("unread", "words"):
        return False
    return tokenise(text)[0].kind != "word" or bool(re.match(r"\\|negative|minus|负", text))
