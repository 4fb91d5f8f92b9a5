"""An answer without a box: what follows `Answer:`, or the whole reply.

No box says where such an answer starts and ends, so all of its sentence must be understood.
"""

import re
from typing import NamedTuple

from rredcot.grading import words
from rredcot.grading.compare import split_unit
from rredcot.grading.grammar import read
from rredcot.grading.notation import plain_unicode, tokenise
from rredcot.grading.options import split_option

_LONGEST_SENTENCE = 1000  # These patterns run outside the deadline, so their input is bounded.
SENTENCE_END = re.compile(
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
ANSWER_LINE = re.compile(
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
_ARITHMETIC = re.compile(rf"\d|\b(?:{'|'.join(words.NUMBERS | words.PARTS)}|sign|reverse)\b")


class Answer(NamedTuple):
    """`value` is what a verifier is given. The strict one asks that one of `readings` be right.

    A reading has the unit that follows the value, or the boxes that repeat it.
    """

    value: str
    readings: list[str]


def stated_answer(reply: str, *, at_start: bool = False) -> Answer | None:
    """Return the last answer that `reply` states without a box, or the one `at_start`."""
    text = _without_markup(reply)
    markers = list(_MARKER.finditer(text))
    if not markers:
        return _bare(text.strip().removesuffix("."))
    if len(markers) > 1 and _PROPERTY.match(text, markers[-1].end()):
        markers.pop()
    marker = markers[0 if at_start else -1]
    if not marker[0].startswith(("#", "<")) and not _is_own(text[: marker.start()]):
        return None
    rest = re.sub(r"^[: \n]*(?:(?<=\n)[-*•] )?", "", text[marker.end() :])
    sentence = SENTENCE_END.split(rest, maxsplit=1)[0]
    if len(sentence) > _LONGEST_SENTENCE:
        return None
    reason = _REASON.search(sentence)
    clause = sentence[: reason.start()] if reason else sentence
    aside = re.sub(r"not \d", "", reason["aside"] or "") if reason else ""
    if words.has_qualifier(aside) or _SECOND_THOUGHT.search(rest[len(clause) :]):
        return None
    clause = clause.strip(" *'")
    return _value_in(clause if "{" in clause else clause.removesuffix("}"))  # The end of JSON.


def _without_markup(text: str) -> str:
    """Return `text` without Markdown and maths delimiters, and with displayed maths on one line."""
    text = _DISPLAY.sub(lambda math: f" {' '.join(math[0].split())} ", plain_unicode(text))
    text = re.sub(r"[^\S\n]+", " ", _MARKUP.sub("", text))
    return re.sub(r" ?\n[\n ]*", "\n", text)


def _bare(reply: str) -> Answer | None:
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
    lead = SENTENCE_END.split(before[-_LONGEST_SENTENCE:])[-1]
    clause = re.split(r"[,;:] (?!or\b)|\b(?i:then|but|however)\b", lead)[-1]
    if words.has_qualifier(clause) or _HEARSAY.search(clause[-30:]):
        return False
    return bool(_OWN.search(lead[-80:]))


def _value_in(clause: str) -> Answer | None:
    """Read `clause` as a subject, a value and a description: `Tom needs 42 tiles for the floor`."""
    if split_option(clause).letter:
        return Answer(clause, [clause])
    for introduction in _INTRODUCTION.finditer(clause):
        subject, rest = clause[: introduction.start()], clause[introduction.end() :]
        value, *described = _DESCRIPTION.split(rest, maxsplit=1)
        if not _is_value(value):
            continue
        description = _HARMLESS.sub("", "".join(described)).strip()
        unit, amount = split_unit(read(value))
        # Free words may follow a unit, or a value that has a subject. `5 in reverse` has neither.
        if description and not (unit or subject or description.startswith("is ")):
            return None
        if words.has_qualifier(subject + "".join(described)) or _ARITHMETIC.search(description):
            return None
        number = re.match(r"[-\d.,/]*\d", value)
        return Answer(number[0] if number and read(number[0]) == amount else value, [value])
    is_phrase = read(clause)[0] == "words" or not re.search(r"(?<!\\)\b[^\W\d]{2}", clause)
    return Answer(clause, [clause]) if clause and is_phrase else None


def _is_value(text: str) -> bool:
    """Say whether the grammar reads `text`, with no words before the value."""
    if read(text)[0] in ("unread", "words"):
        return False
    kind, first, _ = tokenise(text)[0]
    return (
        kind != "word"
        or text.startswith("\\")
        or first in (*words.NUMBERS, "negative", "minus", "负")
    )
