"""The answer of a reply without a box: what follows `Answer:`, or the whole reply.

No box says where such an answer starts and ends, so all the words around it must be understood.
"""

import re

from rredcot.grading import options, prose, words
from rredcot.grading.grammar import read
from rredcot.grading.prose import Claim
from rredcot.grading.sentences import (
    LONGEST_SENTENCE,
    SENTENCE_END,
    first_sentence,
    leading_math,
    spoken,
)
from rredcot.grading.units import split_unit

_ANSWER = "answer|respuesta|réponse|antwort|resposta|risposta|ответ|jawaban|đáp án"
_MARKER = re.compile(
    rf"\b(?:{_ANSWER}|(?<=correct )(?:option|choice))(?: final[e]?| correcta)?"
    r"(?: to (?:the|this|your) (?:question|problem))?\*{0,2}"
    r"(?: (?:is|(?:must|should|will|would) be|es|est|ist|lautet|é|è)\b| ?(?:[:=]|->))"
    rf"|^[#* ]{{0,9}}(?:final )?(?:{_ANSWER})[* ]{{0,9}}$|<(?:final_)?answer>"  # A heading or tag
    r"|(?<!#)####(?= ?[-\\$]{0,3}\.?\d)(?! ?\d{1,9}[.)] \w)"  # GSM8K's, and no numbered heading
    r"|答案(?:[是為为选]|应该?[是为]| ?:)|答 ?:|故选|答え(?:は| ?:)|정?답(?:은| ?:)",
    re.I | re.M,
)
# `The answer is consistent with the table` is about an answer, and gives none.
_REMARK = re.compile(
    r" ?(?:\w{1,12}ly |also |indeed )?(?:consistent|correct|right|valid|reasonable|unique|verified"
    r"|confirmed|checked|rounded|expressed|written|based|obtained|found|independent|in|an integer"
    r"|the same|boxed|what)\b"
)
# `The answer is even` is a remark too, where an answer was given before.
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
    r"|when(?!.*\b(?:when|if|else)\b)|given|i\.e|that is)\b"
    r"|, (?:obtained|found|achieved|attained) | and (?:it|this) (?=occurs|is attained)|,? ?因为"
    r"| \((?=[^()]*(?<![\\a-zA-Z])[a-zA-Z][a-z])|(?:;| ?—| [-–] )(?=[ \d]*[a-z]{2})|, not (?=\d)"
    r"|(?<=^[yY]es),|(?<=^[nN]o),"
)
# What may stand before the value: `exactly`, or `The largest n is`.
_FILLERS = rf"(?:,? ?\b(?i:{words.FILLER})\b[,:]?)* ?"
_INTRODUCTION = re.compile(rf"^{_FILLERS}|(?:\b(?:{words.LINK})\b|[是为]):?{_FILLERS}")
# What may follow the value and its unit: nothing of weight, or what is counted (`for the floor`).
_NOTHING = re.compile(r"\([^a-z]*\)|[ !*}]*|です|입니다|in (?:this case|\w+est (?:form|terms))")
_DESCRIPTION = re.compile(
    r"(?:in|on|at|for|after|during|with|from|by|to|per|each|every|an?|of|and|are|were|more|that"
    r"|is the)\b"
)
_PLACE = re.compile(r"\b(?:in|on|for|after|the|all) \w+ (?=[a-z])(?!sign)")  # in 6 boxes
_ARITHMETIC = re.compile(rf"\d|\b(?:{'|'.join(words.NUMBERS | words.PARTS)}|sign|reverse)\b")


def find_markers(text: str) -> list[re.Match[str]]:
    """Return each `Answer:`, `the answer is` or the like that an answer follows."""
    return [marker for marker in _MARKER.finditer(text) if not _REMARK.match(text, marker.end())]


def stated_claim(reply: str) -> Claim | None:
    """Return what `reply`, which is `unmarked` and has no box, commits to."""
    markers = find_markers(reply)
    if not markers:
        return _bare(reply.strip().removesuffix("."))
    if len(markers) > 1 and _PROPERTY.match(reply, markers[-1].end()):
        markers.pop()
    marker = markers[-1]
    if not marker[0].startswith(("#", "<")) and not _is_own(reply[: marker.start()]):
        return None
    claim = _after_marker(reply[marker.end() :])
    if claim and len(markers) > 1:  # Statements with no words between them are a list.
        gap = reply[markers[-2].end() : marker.start()]
        gap = re.sub(r"(?i)</\w+>|\b(?:the|final)\b", "\n", gap)
        earlier = None if re.search(r"[^\W\d]{2}", gap) else _after_marker(gap)
        if earlier:
            return claim.offering(earlier.answer)
    return claim


def _bare(reply: str) -> Claim | None:
    """A reply that is all mathematics, or yes or no, is its own answer."""
    if reply.lower() in ("yes", "no", "true", "false"):
        return Claim((reply,))
    if len(reply) > LONGEST_SENTENCE or "\n" in reply:
        return None
    if options.split(reply).letter and re.match(r"\(?[A-J]\b", reply):
        return Claim((reply,))
    starts_with_words = re.match(r"[^\W\d]{2,} [^\W\d]|[^\W\d]{4}(?!\()", reply)
    if starts_with_words or not re.search(r"[\d\\=+^]", reply) or read(reply)[0] == "unread":
        return None
    return Claim((reply,))


def _is_own(before: str) -> bool:
    """Say whether the answer that follows `before` is the reply's own, and put forward as sure."""
    lead = SENTENCE_END.split(before[-LONGEST_SENTENCE:])[-1]
    clause = re.split(r"[,;:] (?!or\b)|\bthen\b", lead)[-1]
    if words.has_qualifier(re.sub(r"(?i)\b(?:but|however)\b", "", clause)):
        return False
    if re.match(rf"(?i) ?(?:{words.OR}|{words.GUESS}|alternatively)\b", lead):
        return False
    return bool(_OWN.search(lead[-80:])) and not _HEARSAY.search(clause[-30:])


def _after_marker(text: str) -> Claim | None:
    """Read the rest of a reply after `Answer:` as an introduction, a value and a description."""
    text = re.sub(r"^[: ]*\n[-*•] ", "", text).lstrip(": \n")
    sentence = first_sentence(text)
    if len(sentence) > LONGEST_SENTENCE:
        return None
    clause = _REASON.split(sentence, maxsplit=1)[0] or sentence
    aside = re.match(r" \((?!or )([^()]*)", sentence[len(clause) :])
    if aside and words.has_qualifier(re.sub(r"not \d", "", aside[1])):
        return None  # 5 (in thousands)

    start = _start_of_value(clause)
    if start is None or options.split(clause).is_labelled:  # `even`, or `(B) the mitochondria`
        phrase = clause.strip(" !*\"'")
        if start is None and read(phrase)[0] in ("unread", "list", "or"):
            return None
        return prose.weigh("", [phrase], spoken(text[len(clause) :]))
    value = leading_math(clause[start:])
    end = start + len(value)
    has_subject = bool(re.search(rf"\b(?:{words.LINK})\b", clause[:start]))
    if not _only_describes(spoken(clause[end:]), value, has_subject):
        return None
    return prose.weigh("", [value.strip(" *")], spoken(text[end:]))


def _start_of_value(clause: str) -> int | None:
    for introduction in _INTRODUCTION.finditer(clause):
        if words.has_qualifier(clause[: introduction.start()]):
            return None
        if leading_math(clause[introduction.end() :]):
            return introduction.end()
    return None


def _only_describes(tail: str, value: str, has_subject: bool) -> bool:
    """Say whether `tail` only tells what is counted: `apples left after the party`.

    Free words may follow a unit, or a value that has a subject. `5 in reverse` has neither.
    """
    _, rest = split_unit(tail, singular=value == "1")
    has_unit, rest = rest != tail, rest.strip()
    if _NOTHING.fullmatch(rest):
        return True
    if not (has_unit or has_subject or rest.startswith("is the ")) or not _DESCRIPTION.match(rest):
        return False
    return not words.has_qualifier(rest) and not _ARITHMETIC.search(_PLACE.sub("", rest))
