"""Finding the answer that a completion commits to."""

import re
from functools import lru_cache
from typing import Literal

from rredcot.data.boxes import Box, find_boxes
from rredcot.errors import RredcotError
from rredcot.grading import prose, words
from rredcot.grading.grammar import read
from rredcot.grading.prose import Claim
from rredcot.models.thinking import THINK_CLOSE, THINK_OPEN, standard

Extraction = Literal["strict", "lenient"]

_UNCLOSED_BOX = re.compile(r"\\boxed\s*\{(?!\s*\}|\\phantom)")
_ANSWER = "answer|respuesta|réponse|antwort|resposta|risposta|ответ|jawaban|đáp án"
_MARKER = re.compile(
    rf"\b(?:{_ANSWER}|(?<=correct )(?:option|choice))(?: final[e]?| correcta)?"
    r"(?: to (?:the|this|your) (?:question|problem))?\*{0,2}"
    r"(?: (?:is|(?:must|should|will|would) be|es|est|ist|lautet|é|è)\b| ?(?:[:=]|->))"
    rf"|^[#* ]{{0,9}}(?:final )?(?:{_ANSWER})[* ]{{0,9}}$|<(?:final_)?answer>"
    r"|(?<!#)####(?= ?[-\\$]{0,3}\.?\d)(?! ?\d{1,9}[.)] \w)"
    r"|答案(?:[是为為选]|应该?[是为]| ?:)|答 ?:|故选|答え(?:は| ?:)|정?답(?:은| ?:)",
    re.I | re.M,
)
# The words before "answer" that make it the reply's own, and not a wrong or a possible one.
_OWN = re.compile(
    r"(?:^|[^\w ]|\b(?:the|my|our|your|so|thus|hence|therefore|la|die|a)\b|\d|[^\x00-\x7f]) ?"
    r"(?:(?:final|correct|right|exact|best|true|real|actual|required|desired|numerical|simplified"
    r"|short|only|richtige|bonne) ){0,3}$",
    re.I,
)
_HEARSAY = re.compile(r"\b(?:of|claims?|says?|said|thought|naive(?:ly)?|(?<!I )thinks?)\b", re.I)
# `The answer is consistent with the table` is about an answer, and gives none.
_REMARK = re.compile(
    r" ?(?:\w{1,12}ly |also |indeed )?(?:consistent|correct|right|valid|reasonable|unique|verified"
    r"|confirmed|checked|rounded|expressed|written|based|obtained|found|independent|in|an integer"
    r"|the same|boxed|what)\b"
)
_PROPERTY = re.compile(r" (?:indeed )?(?:even|odd|positive|prime|real|finite)\b")
_MOVES_ON = re.compile(
    rf"\b(?:{words.DENIAL}|wait|actually|instead|sorry|correction|so|therefore|thus|hence)\b", re.I
)
_OFFERS = re.compile(rf"\b(?:{words.OR}|alternative(?:ly)?|also|otherwise|another)\b", re.I)
_NUMBER = re.compile(r"(?:(?<![\w)])-)?(?:\d+(?:,\d{3}(?!\d))*(?:\.\d+)?|\.\d+)(?:/\d+)?")
_MOST_STATEMENTS = 8


def extract_answer(
    completion: str, *, thinking_open: bool = False, extraction: Extraction = "strict"
) -> str | None:
    """Return the answer that `completion` commits to after its thinking, or None.

    That is the last box; failing that, what follows the last "Answer:" or "the answer is"; failing
    that, a reply that is one bare expression. An answer that the reply denies or doubts is none.
    `lenient` then settles for the last box or number anywhere, which a policy can exploit.
    `thinking_open` says that the prompt ended inside `<think>`.
    """
    check_extraction(extraction)
    reply, finished = after_thinking(completion, thinking_open)
    claim = find_claim(reply) if finished else None
    if claim:
        return claim.answer
    return last_box_or_number(reply) if extraction == "lenient" else None


def check_extraction(extraction: str) -> None:
    if extraction not in ("strict", "lenient"):
        raise RredcotError(f"The extraction is {extraction!r}. Give 'strict' or 'lenient'.")


@lru_cache(maxsize=8)  # One reply is graded against each of its golds in turn.
def find_claim(reply: str) -> Claim | None:
    """Return what `reply`, the text after the thinking, commits to."""
    boxes = _boxes(reply)
    if _UNCLOSED_BOX.search(reply, boxes[-1].end if boxes else 0):
        return None
    return _boxed(reply, boxes) if boxes else _stated(prose.unmarked(reply))


def last_box_or_number(reply: str) -> str | None:
    found = [box.content for box in _boxes(reply)] or _NUMBER.findall(prose.unmarked(reply))
    return found[-1] if found else None


def _boxes(reply: str) -> list[Box]:
    return [box for box in find_boxes(reply) if not box.content.startswith(r"\phantom")]


def after_thinking(completion: str, thinking_open: bool) -> tuple[str, bool]:
    """Return the text after the last thinking that was closed, and whether all thinking was."""
    _, closed, reply = standard(completion).rpartition(THINK_CLOSE)
    return reply, THINK_OPEN not in reply and bool(closed or not thinking_open)


def _boxed(reply: str, boxes: list[Box]) -> Claim | None:
    first = len(boxes) - 1
    while first and _are_offered_together(reply[boxes[first - 1].end : boxes[first].start]):
        first -= 1
    after = reply[boxes[-1].end :]
    parts = [box.content for box in boxes[first:]]
    claim = prose.boxed(reply[: boxes[first].start], parts, after)
    if not claim:
        return None
    if first < len(boxes) - 1:  # The last box has words of its own before it.
        gap = prose.spoken(reply[boxes[-2].end : boxes[-1].start])
        if not prose.boxed(gap.rstrip("-*/\n 0123456789"), parts[-1:], ""):
            return None
    # A later "the answer is" must repeat the box.
    after = prose.unmarked(after)
    markers = _markers(after)
    if len(markers) > _MOST_STATEMENTS:
        return None
    for marker in markers:
        rest = after[marker.end() :][: prose.LONGEST_SENTENCE]
        sentence = prose.SENTENCE_END.split(rest.lstrip(": \n"))[0]
        if re.search(r"\d|\b[A-J]\b", sentence) and not re.match("approx|about", sentence):
            if not (again := prose.stated(rest)):
                return None
            claim = Claim(claim.parts + again.parts, claim.unit)
    return claim


def _are_offered_together(gap: str) -> bool:
    """Say whether the boxes on either side of `gap` are one list, and not two attempts."""
    sentences = prose.SENTENCE_END.split(prose.spoken(gap).rstrip())
    if _OFFERS.search(sentences[-1]):
        return True
    text = " ".join(sentences)
    silent = not re.search(r"[^\W\d]{2}", re.sub(r"\band\b", "", text))
    return silent or (len(sentences) == 1 and not _MOVES_ON.search(text))


def _markers(text: str) -> list[re.Match[str]]:
    return [marker for marker in _MARKER.finditer(text) if not _REMARK.match(text, marker.end())]


def _stated(reply: str) -> Claim | None:
    if not (markers := _markers(reply)):
        return _bare(reply.strip().removesuffix("."))
    if markers[1:] and _PROPERTY.match(reply, markers[-1].end()):
        markers.pop()
    marker = markers[-1]
    line = reply[max(0, marker.start() - prose.LONGEST_SENTENCE) : marker.start()]
    lead = prose.SENTENCE_END.split(line)[-1]
    if marker[0][0] not in "#<":
        clause = re.split(r"[,;:] (?!or\b)|\bthen\b", lead)[-1]
        doubted = words.charged(re.sub(r"(?i)\b(?:but|however)\b", "", clause))
        offered = re.match(rf"(?i) ?(?:{words.OR}|{words.GUESS}|alternatively)\b", lead)
        if doubted or offered or _HEARSAY.search(clause[-30:]) or not _OWN.search(lead[-80:]):
            return None
    claim = prose.stated(reply[marker.end() :])
    if claim and markers[1:]:  # Statements with nothing between them are a list, as boxes are.
        gap = re.sub(
            r"(?i)</\w+>|\b(?:the|final)\b", "\n", reply[markers[-2].end() : marker.start()]
        )
        if not re.search(r"[^\W\d]{2}", gap) and (earlier := prose.stated(gap)):
            return Claim(earlier.parts + claim.parts, claim.unit)
    return claim


def _bare(reply: str) -> Claim | None:
    """A reply that is all mathematics is its own answer."""
    formula = re.search(r"[\d\\=+^]|^\(?[A-J]\)?$", reply) and not re.match(
        r"[^\W\d]{2,} [^\W\d]|[^\W\d]{4}(?!\()", reply
    )
    if len(reply) > prose.LONGEST_SENTENCE or "\n" in reply:
        return None
    if reply.lower() in ("yes", "no", "true", "false") or (formula and read(reply)[0] != "unread"):
        return Claim((reply,))
    return None
