"""Finding the final answer in a completion. Text only: nothing is parsed here."""

import re

from rredcot.data.boxes import final_parts, find_boxes
from rredcot.models.chat import THINK_CLOSE, THINK_OPEN

_UNCLOSED_BOX = re.compile(r"\\boxed\s*\{(?!\s*\})")
_MARKER = re.compile(
    r"\banswer\**(?: is\b[ *]*:?| ?:)|^[#* ]*final answer[* ]*$|^#### (?=[-$\d., /]+$)|<answer>",
    re.I | re.M,
)
_MATH = re.compile(r"\$\$(.+?)\$\$|\$(?! )([^$\n]+)\$(?!\d)|\\\((.+?)\\\)|\\\[(.+?)\\\]", re.S)
_NUMBER = re.compile(r"(?<![\w.])[-−]?\d+(?:,\d{3})*(?:\.\d+)?(?:/\d+|e[-+]?\d+)?%?")
_WORD = re.compile(r"(?<![\\a-zA-Z])(?!and\b|sqrt|sin|cos|tan|log)[a-zA-Z]{3,}")
_SENTENCE_END = re.compile(r"\.\s|\n|</answer>")
_LONGEST_STATEMENT = 1000


def extract_answer(completion: str, *, thinking_open: bool = False) -> str | None:
    r"""Return the answer that `completion` commits to after its thinking, or None.

    That is the last box; failing that, what follows the last "Answer:" or "the answer is"; failing
    that, a reply that is one bare expression. A number that merely comes last is not an answer.
    `thinking_open` says that the prompt ended inside `<think>`.
    """
    _, closed, reply = completion.rpartition(THINK_CLOSE)
    if THINK_OPEN in reply or (thinking_open and not closed):
        return None
    boxes = find_boxes(reply)
    if _UNCLOSED_BOX.search(reply, boxes[-1].end if boxes else 0):
        return None
    if boxes:
        return ", ".join(final_parts(reply, boxes))
    if markers := list(_MARKER.finditer(reply)):
        return _stated(reply[markers[-1].end() :][:_LONGEST_STATEMENT])
    reply = reply.strip().removesuffix(".")
    bare = len(reply) <= _LONGEST_STATEMENT and (
        _NUMBER.fullmatch(reply) or ((math := _MATH.match(reply)) and math.end() == len(reply))
    )
    return _stated(reply) if bare else None


def _stated(text: str) -> str | None:
    """Return the answer in the first sentence of `text`: `**61** apples. Done.` gives `61`."""
    text = re.sub(r"(?<![\w)])\*\*|\*\*(?![\w(])|`", "", text).lstrip(": \t\r\n")
    # Displayed maths spans lines, which must not end the sentence.
    text = _MATH.sub(lambda math: f"${' '.join(math[math.lastindex or 0].split())}$", text)
    sentence = _SENTENCE_END.split(text, maxsplit=1)[0].strip().rstrip(".")
    if re.match(r"not\b", sentence):
        return None
    if spans := [math[math.lastindex or 0] for math in _MATH.finditer(sentence)]:
        if not _NUMBER.search(_MATH.sub("", sentence)):
            return ", ".join(spans)
    elif _WORD.search(sentence) and len(numbers := _NUMBER.findall(sentence)) == 1:
        scaled = re.search(r"\b(?:hundred|thousand|[mb]illion)\b", sentence)
        return sentence if scaled or "\\" in sentence else numbers[0]
    return sentence or None
