"""The words that stand for a number, or that deny, doubt, bound or change one.

Upper-case strings are regular expressions of alternatives, for other patterns to include.
"""

import re

_UP_TO_NINETEEN = """zero one two three four five six seven eight nine ten eleven twelve thirteen
    fourteen fifteen sixteen seventeen eighteen nineteen"""
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_ORDINALS = "third fourth fifth sixth seventh eighth ninth tenth"

NUMBERS = {word: value for value, word in enumerate(_UP_TO_NINETEEN.split())}
NUMBERS |= {word: 10 * tens for tens, word in enumerate(_TENS.split(), 2)}
# What a word after a number does to it: `5 million`, `2 thirds`, `5 squared`.
SCALES = {"dozen": "12", "hundred": "1e2", "thousand": "1e3", "million": "1e6", "billion": "1e9"}
SCALES |= {"trillion": "1e12", "百": "1e2", "千": "1e3", "万": "1e4", "亿": "1e8"}
PARTS = {"half": 2, "halves": 2, "hundredths": 100, "thousandths": 1000}
PARTS |= {word + s: size for size, word in enumerate(_ORDINALS.split(), 3) for s in ("", "s")}
POWERS = {"squared": 2, "cubed": 3}

OR = r"or|oder|ou|или|或者?|还是|または|또는|versus|vs"
GUESS = r"maybe|perhaps|possibly|probably|presumably|(?:un)?likely|guess"
# Words that say nothing about the value after them: `therefore exactly 5`.
FILLER = (
    r"therefore|thus|hence|so|then|indeed|simply|just|exactly|precisely|clearly|still|again|only"
    r"|actually|really|definitely|equal to|given by|as follows|approximately|approx|about"
    r"|roughly|a total of|the number|the value|option|choice|letter|选项?"
)
# Verbs that hand a value to their subject: `Tom needs 5`.
LINK = (
    r"is|are|was|were|be|ha(?:s|ve|d)|equals?|(?:get|cost|take|make|spend|pay|buy|sell|eat|give"
    r"|hold|read|run|win|lose|drink|write|find|drive|become)s?|got|took|made|spent|paid|bought"
    r"|sold|ate|gave|ran|won|lost|(?:need|earn|want|walk|weigh|travel|work|contain|collect|obtain"
    r"|total|last|own|pick)(?:s|ed)?|(?:receiv|sav|us|ow|scor|requir|produc|bak|measur)e[sd]?"
)

_QUALIFIER = re.compile(
    rf"(?<![^\W\d])(?:{OR}|{GUESS}"
    # Denials and doubts
    r"|not|\w{1,8}n['’]t|cannot|never|neither|nor|except|excluding|nicht|kein|pas|не|não|不是?"
    r"|wrong|incorrect|false|untrue|invalid|impossible|mistaken?|no|none|nope|unlike|contradiction"
    r"|either|might|(?-i:may)|could|doubt|unsure|otherwise|instead|rather|however|although|though"
    r"|but|plausibly|allegedly|if|unless|whether|suppos(?:e|ing)|assum(?:e|ing)|pretend|imagine"
    # Bounds
    r"|than|least|most|above|below|under|over|beyond|between|exceed(?:s|ing)?|almost|nearly"
    r"|within|bound|up to|close to|far from|different from|至少|至多|大于|小于|以上|以下"
    # Operations
    r"|negative|minus|plus|twice|thrice|double|triple|负|(?:third|quarter|square|cube|root"
    r"|reciprocal|opposite|negation|log|logarithm|sine|cosine|multiple|successor|predecessor) of"
    r"|squared|cubed|factorial|(?:doubl|tripl|halv|negat|invert|revers)ed|half|modulo|mod"
    r"|(?:multiplied|divided|increased|decreased|reduced) by|raised to"
    # Amounts that look like counted things: `5 quadrillion`, `5 twelfths`, `5 tens`.
    r"|\w{1,12}illions?|\w{2,12}(?<!mon)(?<!leng)(?<!pa)ths|(?:hundred|thousand|dozen)s"
    rf"|(?:{'|'.join(NUMBERS)})e?s|twenties|fifties)(?![^\W\d])",
    re.I,
)


def has_qualifier(text: str) -> bool:
    """Say whether `text` has any word that could deny, doubt, bound or change a value."""
    return bool(_QUALIFIER.search(text))
