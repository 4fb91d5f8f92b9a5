"""What the sentence around an answer does to it: `not 5`, `5 or 6`, `5 million`, `5 apples`."""

import re
from dataclasses import dataclass
from itertools import islice

from rredcot.grading import words
from rredcot.grading.grammar import read
from rredcot.grading.notation import FUNCTIONS, SPACE, STYLE, UPRIGHT, plain_unicode
from rredcot.grading.words import BOUND, CONDITION, DENIAL, FILLER, GUESS, LINK, OPERATION, OR

# Each pattern here sees at most this much text, or has only bounded repeats.
LONGEST_SENTENCE = 1000
_LONGEST_LEAD = 200
_MOST_RIVALS = 8

SENTENCE_END = re.compile(
    r"(?<![ap]\.m)(?<!approx)\.(?=\s|$)|[\n。]|[!?](?= [A-Z])|</(?:final_)?answer>|<\|"
)
_DISPLAY = re.compile(r"\\\[(?:(?!\\\[).){0,1000}?\\\]|\$\$.{0,1000}?\$\$", re.S)
_MARKUP = re.compile(
    r"(?<!\\)(?:\$|\\[][()])|`|(?<![\w)}])\*\*|\*\*(?![\w({])|</?(?:b|strong|em)>"
    r"|(?<!\w)__|__(?!\w)|[\"“”✅✓✔∎□]|\\(?:blacksquare|square|qed|checkmark)\b"
    r"|\\(?:begin|end)\{(?:equation|align(?:ed)?)\*?\}"
)
_FONT = re.compile(rf"(?:{UPRIGHT}|{STYLE}) ?\{{([^{{}}]{{0,200}})\}}")
_OPEN_FONT = re.compile(rf"(?:{UPRIGHT}|{STYLE}|\\(?:text)?color\{{\w{{1,20}}\}}) ?\{{|{SPACE}")

# A value runs until a word that is no part of mathematics.
_KNOWN = "|".join(
    [*FUNCTIONS - {"sec", "min"}, *words.NUMBERS, *words.SCALES, *words.PARTS, *words.POWERS]
)
_WORD = re.compile(
    r"\\[a-zA-Z]+(?: ?\{[^{}]{0,200}\})?|[_^]\{[^{}]{0,200}\}|(?<=\d)(?:st|nd|rd|th)\b"
    rf"|(?i:{_KNOWN}|negative|minus|percent|pi|infinity|[ap]\.?m)(?![a-z米克])"
    r"|(?P<word>[a-zA-ZÀ-ÖØ-öø-ž]{3,}|[\u0400-\ud7a3](?<=[^\W\d])"
    r"|\b(?:or|is|if|as|so|to|of|in|on|at|by|no|it|we|he|be|my|up|a(?= [a-z]{3})|I(?=[ '’]))\b)"
)
_VALUE = (
    r"(?=[-−+(\[.]{0,2}\d|\\(?!text|approx|circ)[a-zA-Z{$]|\(?[A-J]\b(?! [a-z]{2}|')|[a-z] ?[=<>])"
)
_SPELT = rf"(?=(?:{'|'.join(words.NUMBERS)})\b(?! (?:of|can|could)))"
_SOFT = rf"(?:(?i:{GUESS}|{FILLER}|even|else|also|equivalently|it|it['’]s|is|could|be)[ ,:]{{1,3}})"
_ALTERNATIVE = re.compile(
    rf"(?<![a-zA-Z])(?i:{OR}|{GUESS}|alternatively|otherwise|else|also)[ ,:]{{0,3}}"
    rf"{_SOFT}{{0,5}}(?:{_VALUE}|{_SPELT})"
)
_SECOND_THOUGHT = re.compile(
    r"(?:^|(?<=[.!?;,(\n])) ?(?:"
    rf"(?i:{OR}|{GUESS}|alternatively|actually|no|wait|sorry|oops|correction|rather"
    rf"|I mean|make that)"
    rf"[ ,:!]{{1,3}}{_SOFT}{{0,5}}"
    r"|(?i:(?:(?:but|so|no|wait|however|actually|really|though|although|and|then),? ){0,3}"
    r"(?:it|the (?:\w{1,9} )?(?:answer|result|value)) (?:could|might|may|must|should|can) "
    r"(?:\w{1,9} )?be |(?:(?:but|no|wait|however|actually|really),? ){1,3}it(?: is|['’]s) "
    r"|(?:\w{1,9},? )?the (?:correct|real|true|actual) (?:value|result|number|one) is "
    r"|another (?:\w{1,12} )?(?:answer|possibility|option|candidate) is )"
    rf"{_SOFT}{{0,3}}){_VALUE}"
)
_FAULTY = (
    r"(?:wrong|incorrect|false|invalid|impossible|a (?:mistake|guess|lie)|ruled out"
    r"|not (?:right|correct|true|valid|possible|it|(?:the|my) (?:\w{1,9} )?answer))"
)
_RETRACTION = re.compile(
    r"\b(?:this|that|it|which|(?:answer|result|above)|I)"
    rf"(?: is| was| am|['’][sm]| must be| may be| might be| seems) (?:\w{{1,9}}ly )?{_FAULTY}"
    r"|\b(?:this|that|it|answer) (?:is|ca)n['’]?(?:no)?t (?:be )?(?:right|correct|it)\b"
    r"|\b(?:just kidding|scratch that|(?:ignore|disregard) (?:that|this|the above)|or not\W{0,3}$"
    r"|I(?: am|['’]m) (?:not sure|unsure|not certain)|I made (?:a mistake|an error))",
    re.I,
)
_BAD_LEAD = re.compile(
    rf"(?:(?<![a-z])(?!no(?:pe)?:)(?:{DENIAL}|{GUESS}|{OPERATION}|than|exceeds?"
    rf"|(?:anything|all|everything) but"
    r"|instead of|apart from|could|times|(?:multiplied|divided) by|from"
    rf"|(?:^|is|be|['’]s|:) ?(?:at |strictly |just )?(?:{BOUND})"
    r"|than or equal to|between \S+ and)"
    rf"(?: (?:{FILLER}|be|of|equal|is|it|it['’]s|the answer|really|also|even))*"
    rf"|(?:^|[,;:] |\b(?:but|so|and) )(?:{CONDITION}) (?:[a-z]+ ){{0,4}}(?:is|were|was|be|=)"
    r"|(?:(?:not|n['’]t) (?:think|believe|say|true|sure|certain|the case)|doubt"
    r"|false that)\b[^,;:]*"
    r"|\b(?:wrong|incorrect|tempting|possible|false) (?:answer|value|result"
    r"|guess)(?: is| would be)?"
    r")[ :]*(?:[a-z] ?= ?)?$",
    re.I,
)
_SIGN = r"[-−+×÷*/^±√<>≤≥≠]|\\(?:times|cdot|div|pm|mp|[lgn]eq?|[lg]eqslant|[lg]t)(?![a-zA-Z])"
_BAD_SIGN = re.compile(
    rf"(?:\S(?<!nswer) ?(?:{_SIGN})|^ ?[-−](?! )|\\(?:{'|'.join(FUNCTIONS)}|neg"
    rf"|not)\b ?[({{]?|!=|\\not ?="
    r"|(?:\\[a-zA-Z]+|[\^_}\]])\{)(?<![-=]>)(?<![a-z]>)(?<!\*\*) ?$"
)
_BAD_TAIL = re.compile(
    rf"(?!\^\{{?\\circ)(?:{_SIGN}) ?(?:[\d({{]|[a-zA-Z](?![a-z])|\\[a-z])|\\(?:pi|sqrt|frac)"
    r"|[a-z]\b(?!['’ ])|(?:negative|half|double|triple)(?![ -]\w+[ s])"
    r"|(?:times|over|to|through|out of|point) (?:\d|the power|two|three|ten|itself)"
    rf"|and (?:a|one) (?:half|third|quarter)|\w+(?:illions?|fold)\b|-?ish\b"
    rf"|(?!negative|half|double|triple)(?:{OPERATION})\b|(?:tripled|doubled"
    rf"|in \w+(?:and|ion|red)s)\b"
    r"|(?:more|less|fewer) than (?:\d|that|the answer)|at (?:least|most|best)|以上|以下|不"
    r"|(?:below|under) zero|[,(]? ?(?:not|maybe|perhaps|possibly|probably|wrong|incorrect)\W*$"
    r"|(?:is|was|would be|seems) (?:not|never|too)\b|(?:is|ca|does|wo)(?:n['’]t|nnot| not)\b"
)
_DENIED = re.compile(
    rf"(?:\b(?:is|are|was|be|seems) (?:\w+ly )?{_FAULTY}|contradiction|give or take|\?"
    r"|\d (?:is|could|would|may|might) (?:also|be too)|\d also works|\d (?:is possible|works) too"
    rf"|\b(?:{OR}|and) (?:so|more|less|fewer|not|above|below|higher|lower|greater|up|thereabouts"
    r"|something|anything|any other|some other|another|its|the (?:opposite"
    r"|negative))\b(?! \w+ \w))",
)
_REASON = re.compile(
    r"[,;:]? ?(?:[-–—] )?\b(?:since|because|as|which|so(?!.*\d)|where"
    r"|when(?!.*\b(?:when|if|else)\b)|given|i\.e|that is)\b"
    r"|, (?:obtained|found|achieved|attained) | and (?:it|this) (?=occurs|is attained)|,? ?因为"
    r"| \((?=[^()]*(?<![\\a-zA-Z])[a-zA-Z][a-z])|(?:;| ?—| [-–] )(?=[ \d]*[a-z]{2})|, not (?=\d)"
    r"|(?<=^[yY]es),|(?<=^[nN]o),"
)
_SCALE = re.compile(
    rf"(?:{'|'.join(words.SCALES)})s?(?![a-z米克])"
    rf"|(?:{'|'.join(words.PARTS)})\b(?:(?<=s)|(?![ -]\w))"
)
# A value just before a box: `6 or`, `3, 4,`.
_OFFERED = re.compile(
    rf"(?<!\S)((?=\S*\d)\S+|\(?[A-J]\)?)(?: (\w+))?,? \(?(?:{OR}) ?{_SOFT}*$"
    r"|(?:^|is |are |: )((?:(?:(?=[^\s=]*\d)[^\s=]+|\(?[A-J]\)?) ?(?:, and|,| and) )+)$"
)
_PREPOSITION = r"(?:in|on|at|for|after|during|with|from|by|to|per|each|every|a|an|of)\b"


@dataclass(frozen=True)
class Claim:
    """The values that a reply puts forward together, and the unit that it writes after them."""

    parts: tuple[str, ...]
    unit: words.Unit = ()

    @property
    def answer(self) -> str:
        return ", ".join(dict.fromkeys(self.parts))


def unmarked(text: str) -> str:
    """Return `text` without Markdown and maths delimiters, and with displayed maths on one line."""
    text = _DISPLAY.sub(lambda math: f" {' '.join(math[0].split())} ", plain_unicode(text))
    text = re.sub(r"[^\S\n]+", " ", _MARKUP.sub("", text))
    return re.sub(r" ?\n[\n ]*", "\n", text)


def spoken(text: str) -> str:
    r"""Like `unmarked`, and `\text{ or }` is `or`."""
    return unmarked(_OPEN_FONT.sub(" ", _FONT.sub(r" \1 ", text.replace("\\\\", "\n"))))


def last_sentence(text: str) -> str:
    return SENTENCE_END.split(text.rstrip(" \n")[-_LONGEST_LEAD:])[-1].lstrip()


def boxed(before: str, parts: list[str], after: str) -> Claim | None:
    """Return what boxes holding `parts` claim between `before` and `after`, if anything."""
    glued = re.search(r"(?<![\d.])([\d.]*\d) ?\Z", before[-50:])
    if (glued and glued[1] != parts[0]) or re.match(r"\.?\d|!\s?(?:\$|\\[)\]])|\}\{", after):
        return None
    before = spoken(before)
    lead = last_sentence(before)
    if _BAD_LEAD.search(lead) or _BAD_SIGN.search(before[-50:].rpartition("\n")[2]):
        return None
    after = spoken(after).lstrip(" }")
    if scale := _SCALE.match(after):
        parts, after = [*parts[:-1], f"{parts[-1]} {scale[0]}"], after[scale.end() :]
    claim = _followed_by(parts, after)
    other = _OFFERED.search(f"{lead} ")
    if claim and other and not _is_conversion(claim.unit, other[2] or ""):
        return Claim(
            (re.sub(r"[, ]*(?:and )?$", "", other[1] or other[3]), *claim.parts), claim.unit
        )
    return claim


def stated(text: str) -> Claim | None:
    """Read `text`, the rest of a reply after `Answer:`, as an introduction, a value and a tail."""
    text = re.sub(r"^[: ]*\n[-*•] ", "", text).lstrip(": \n")
    sentence = _first_sentence(text)
    if len(sentence) > LONGEST_SENTENCE:
        return None
    clause = _REASON.split(sentence, maxsplit=1)[0] or sentence
    start = _start_of_value(clause)
    if start is None:
        phrase = clause.strip(" !*\"'")
        if read(phrase)[0] in ("unread", "list", "or"):
            return None
        return _followed_by([phrase], spoken(text[len(clause) :]))
    value = _value(clause[start:])
    tail = spoken(clause[start + len(value) :]).strip()
    aside = re.match(r" \((?!or )([^()]*)", sentence[len(clause) :])
    if aside and words.charged(re.sub(r"not \d", "", aside[1])):
        return None
    if not _is_idle(tail, value, told=bool(re.search(rf"\b(?:{LINK})\b", clause[:start]))):
        return None
    return _followed_by([value.strip(" *")], spoken(text[start + len(value) :]))


def _first_sentence(text: str) -> str:
    return SENTENCE_END.split(text[: LONGEST_SENTENCE + 1], maxsplit=1)[0]


def _start_of_value(clause: str) -> int | None:
    """Skip `exactly`, or `The largest n is`."""
    filler = rf"(?:,? ?\b(?i:{FILLER})\b[,:]?)* ?"
    for intro in re.finditer(rf"^{filler}|(?:\b(?:{LINK})\b|[是为]):?{filler}", clause):
        if words.charged(clause[: intro.start()]):
            return None
        if _value(clause[intro.end() :]):
            return intro.end()
    return None


def _value(text: str) -> str:
    """Return the mathematics that `text` starts with, through any `or` and `and` within it."""
    end = len(text)
    for word in _WORD.finditer(text):
        joint = word["word"] in ("or", "and", "或") and word.start()
        rest = text[word.end() :].lstrip()
        if word["word"] and not (joint and rest and not _starts_with_word(rest)):
            end = word.start()
            break
    if aside := re.match(r"-?[\d.,]+(?= \()", text[:end]):  # 42 (6 × 7) is not their product.
        end = aside.end()
    value = re.sub(r"(?<!\\)\\$", "", text[:end].rstrip(" ,;:(—–-*"))
    value = value.removesuffix("}") if "{" not in value else value  # The end of a JSON object.
    return value if re.search(r"\w", value) else ""


def _starts_with_word(text: str) -> bool:
    return bool((word := _WORD.match(text)) and word["word"])


def _is_idle(tail: str, value: str, told: bool) -> bool:
    """Say whether `tail` only tells what is counted: `apples left after the party`.

    Free words may follow a unit, or a value `told` of a subject. `5 in reverse` has neither.
    """
    if read(value)[0] == "choice" and tail[:1].isalnum():
        return read(f"{value} \\text{{{tail}}}")[0] == "choice"
    said = _split(tail)
    used = words.read_unit(said, singular=value == "1")[1]
    rest = " ".join(said[used:])
    if re.fullmatch(
        r"\( [^a-z]* \)|[ !*}]*|で す|입 니 다|in (?:this case|\w+est (?:form|terms))", rest
    ):
        return True
    if not (used or told or rest.startswith("is the ")):
        return False
    opener = rf"{_PREPOSITION}|is the |(?:and|are|were|more|that)\b"
    numbers = re.search(
        rf"\d|\b(?:{'|'.join(words.NUMBERS | words.PARTS)}|sign|reverse)\b",
        re.sub(r"\b(?:in|on|for|after|the|all) \w+ (?=[a-z])(?!sign)", "", rest),
    )
    return bool(re.match(opener, rest)) and not words.charged(rest) and not numbers


def _split(text: str) -> list[str]:
    text = re.sub(r"\^\{(-?\d)\}", r"^\1", text[:_LONGEST_LEAD])
    return re.findall(
        r"[a-zA-ZÀ-ž'’]+|\^-?\d|\d+|平方|立方|[厘毫千]米|公里|千克|分钟|小时|\S", text
    )


def _is_conversion(unit: words.Unit, after_value: str) -> bool:
    """`2 hours, or 120 minutes` is one answer in two units."""
    other = words.read_unit(_split(after_value))[0]
    measured = all(any(power for _, power in each) for each in (unit, other))
    return measured and not words.same_unit(unit, other)


def _followed_by(parts: list[str], after: str) -> Claim | None:
    """Return the claim once the rest of the reply has had its say.

    Other values that it offers join the claim, which is then right only if all of them are.
    """
    after = after.lstrip(" }*")
    tail = _first_sentence(after)
    said = _split(tail)
    unit, used = words.read_unit(said, singular=parts == ["1"])
    own = _REASON.split(tail, maxsplit=1)[0] if not tail.startswith("(") else tail
    symbol = used and len(said[0]) == 1  # `5 g`, where `5x` would be a product.
    if (not symbol and _BAD_TAIL.match(own.lstrip(",( "))) or _DENIED.search(own):
        return None
    if _RETRACTION.search(after) or re.search(r"\?\W{0,3}$", tail):
        return None
    if used and re.match(
        r"(?:plus|minus|times|divided) \w|at (?:least|most)$", " ".join(said[used:])
    ):
        return None
    tail = re.split(r"(?:when|attained at|achieved at) [a-z] ?=", tail)[0]
    tail = re.sub(r"(?<=[a-z]{2} )\d+ or \d+ (?=[a-z])", "", tail)  # `ways to pick 2 or 3 items`
    offers = [*_ALTERNATIVE.finditer(tail), *islice(_SECOND_THOUGHT.finditer(after), _MOST_RIVALS)]
    starts = {offer.end() for offer in offers}
    if beside := re.match(rf"(?:[,;=&]|,? ?and|\((?=[^a-z]*\))) ?{_VALUE}", tail):
        starts.add(beside.end())
    silent = all(word["word"] in (None, "and") for word in _WORD.finditer(after))
    if len(after) < LONGEST_SENTENCE and silent:
        option = parts[0].strip("()").isalpha()  # `B. 12` gives the option's value.
        alone = r"(?=\(?[A-J]\b)" if option else _VALUE
        starts |= {
            line.end() for line in re.finditer(rf"(?:^|\. |\n)(?:[,;/] ?|and )?{alone}", after)
        }
    if len(starts) >= _MOST_RIVALS or (not starts and re.match(rf"[,( ]*(?:{OR})\b", tail)):
        return None
    for start in sorted(starts):
        sentence = _first_sentence(after[start : start + LONGEST_SENTENCE])
        value = _value(sentence)
        if not _is_conversion(unit, sentence[len(value) :]):
            unopened = value.count(")") > value.count("(") + value.count("[")
            parts = [*parts, value.removesuffix(")") if unopened else value]
    return Claim(tuple(parts), unit)
