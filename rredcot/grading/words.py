"""What the words beside a value mean.

Words that deny, doubt or change a value form small classes, which are listed. Things that can be
counted do not, so they are known by their plural. A word that is neither is not understood.
"""

import re
from collections import Counter
from collections.abc import Sequence

# Names with their exponents: km/h is `(("hour", -1), ("km", 1))`. A counted thing has exponent 0.
Unit = tuple[tuple[str, int], ...]


def _words(text: str) -> list[str]:
    return text.split()


NUMBERS = dict(
    zip(
        _words("""zero one two three four five six seven eight nine ten eleven twelve thirteen
        fourteen fifteen sixteen seventeen eighteen nineteen twenty thirty forty fifty sixty
        seventy eighty ninety"""),
        [*range(20), *range(20, 100, 10)],
        strict=True,
    )
)
SCALES = {
    **{"dozen": "12", "hundred": "1e2", "thousand": "1e3", "million": "1e6", "billion": "1e9"},
    **{"trillion": "1e12", "百": "1e2", "千": "1e3", "万": "1e4", "亿": "1e8"},
}
PARTS = {"half": 2, "halves": 2, "hundredths": 100, "thousandths": 1000} | {
    name + plural: size
    for size, name in enumerate(_words("third fourth fifth sixth seventh eighth ninth tenth"), 3)
    for plural in ("", "s")
}
POWERS = {"squared": 2, "cubed": 3}

OR = r"or|oder|ou|или|或者?|还是|または|또는|versus|vs"
DENIAL = (
    r"not|\w{1,8}n['’]t|cannot|never|neither|nor|no|none|nope|except|excluding|unlike|wrong|false"
    r"|incorrect|impossible|invalid|contradiction|mistaken?|untrue|nicht|kein|pas|не|não|不是?"
)
GUESS = r"maybe|perhaps|possibly|probably|presumably|(?:un)?likely|either|might|(?-i:may)|guess"
CONDITION = r"if|unless|whether|suppos(?:e|ing)|assum(?:e|ing)|pretend|imagine|otherwise"
BOUND = (
    r"than|least|most|above|below|under|over|beyond|between|exceed(?:s|ing)?|almost|nearly"
    r"|within|bound|up to|close to|far from|different from|至少|至多|大于|小于|以上|以下"
)
OPERATION = (
    r"negative|minus|plus|twice|thrice|half|double|triple|(?:doubl|tripl|halv|negat|invert)ed"
    r"|squared|cubed|factorial|(?:multipli|divid|rais|increas|decreas|reduc|revers)ed|modulo|mod"
    r"|(?:root|square|cube|power|reciprocal|inverse|opposite|negation|log|logarithm|sine|cosine"
    r"|multiple|factor|divisor|third|quarter|successor|predecessor) of|负"
)
_AMOUNT = (
    r"\w{1,12}illions?|\w{2,12}(?<!mon)(?<!leng)(?<!pa)ths|(?:hundred|thousand|dozen)s"
    rf"|(?:{'|'.join(NUMBERS)})e?s|twenties|fifties"
)
_FUNCTION_WORDS = frozenset(
    _words("""is was has does as its his hers ours yours theirs this thus us yes less unless always
    sometimes towards upwards onwards afterwards besides whereas regardless seems fails equals
    negatives quarters lakh lakhs crore crores gross grand differs
    and but so to too the a an of in on at by for with from""")
)
_CHARGED = re.compile(
    rf"(?<![^\W\d])(?:{OR}|{DENIAL}|{GUESS}|{CONDITION}|{BOUND}|{OPERATION}|{_AMOUNT}"
    r"|could|doubt|unsure|instead|rather|however|although|though|but|plausibly|allegedly)(?![^\W\d])",
    re.I,
)
# Words that say nothing about the value after them.
FILLER = (
    r"therefore|thus|hence|so|then|indeed|simply|just|exactly|precisely|clearly|still|again|only"
    r"|actually|definitely|equal to|given by|as follows|approximately|approx|about|roughly"
    r"|a total of|the number|the value|option|choice|letter|选项?"
)
# Verbs that hand a value to their subject.
LINK = (
    r"is|are|was|were|be|ha(?:s|ve|d)|equals?|(?:get|cost|take|make|spend|pay|buy|sell|eat|give"
    r"|hold|read|run|win|lose|drink|write|find|drive|become)s?|got|took|made|spent|paid|bought"
    r"|sold|ate|gave|ran|won|lost|(?:need|earn|want|walk|weigh|travel|work|contain|collect|obtain"
    r"|total|last|own|pick)(?:s|ed)?|(?:receiv|sav|us|ow|scor|requir|produc|bak|measur)e[sd]?"
)

# One unit a line or between bars: its name, then its other spellings. Plurals in -s are implied.
_UNITS = """
m meter metre 米 | cm centimeter centimetre 厘米 | mm millimeter millimetre 毫米 | nm nanometer
km kilometer kilometre 千米 公里 | dm decimeter | inch in inches | foot ft feet | yard yd | mile mi
g gram 克 | kg kilogram kilo 千克 公斤 | mg milligram | pound lb £ | ounce oz | ton tonne 吨
L l liter litre 升 | ml mL milliliter millilitre 毫升 | gallon gal | quart | pint | cup | acre
second s sec 秒 | ms millisecond | minute min 分钟 | hour h hr 小时 | day 天 | week 周 | month
year yr 年 岁 | decade | century centuries | am | pm | degree deg 度 | radian rad | unit
dollar usd buck 美元 | cent ¢ | euro eur € | yuan yen ¥ 元 | rupee ₹ | percent pct
N newton | J joule | kJ | W watt | kW | V volt | A amp ampere | ohm | Hz hertz | kHz | MHz | Pa
kPa | atm | eV | keV | MeV | GeV | erg | cal calorie | kcal | mol mole | K kelvin | pc parsec
C celsius | F fahrenheit | Å angstrom | micron | north | south | east | west | northeast | northwest
southeast | southwest | clockwise | counterclockwise
"""
MEASURES = {
    spelling: names[0] for names in map(str.split, re.split(r"[|\n]", _UNITS)) for spelling in names
}
_COMPOUNDS = {"mph": ("mile", "hour"), "kph": ("km", "hour"), "kmph": ("km", "hour")}
_PREFIXES = {"square": 2, "sq": 2, "cubic": 3, "平方": 2, "立方": 3}
_OTHER_PLURALS = frozenset(
    _words("""people children men women teeth mice geese sheep fish deer cattle dice oxen fruit
    staff candy 个 只 本 人 名 种 次 条 张 件 块 支 辆 棵 页 位 组 颗 头 台 瓶 箱 개 명 個""")
)
_IDLE = frozenset(
    _words("old long tall wide high deep left total each remaining only altogether away")
)


def charged(text: str) -> bool:
    """Say whether `text` has a word that can deny, doubt, bound or change a value."""
    return bool(_CHARGED.search(text))


def measure(word: str) -> str | None:
    """`Hours` gives `hour`. Case matters in a symbol: `m` is a metre and `M` is nothing."""
    if word in MEASURES or len(word) < 3:
        return MEASURES.get(word)
    word = word.lower()
    return MEASURES.get(word) or MEASURES.get(word.removesuffix("s"))


def read_unit(words: Sequence[str], singular: bool = False) -> tuple[Unit, int]:
    """Return the unit that `words` start with, and how many of them it takes.

    `square feet of tile or 6` gives `(("foot", 2), ("tile", 0))` and 4. An exponent is one word,
    such as `^-1`. `singular` lets a counted thing go without its plural, as after 1.
    """
    found: Counter[str] = Counter()
    unit: Unit = ()
    used, sign, power, last, unknown = 0, 1, 1, "", 0
    for count, word in enumerate(words, 1):
        low, whole = word.lower(), True
        following = words[count] if words[count:] else ""
        if word == "in" and following in ("total", "all"):
            whole = False
        elif word == "in" and (found or following.isalnum()):
            break  # The preposition, not the inch.
        elif word == "." and (last or power > 1):  # sq. ft.
            whole = False
        elif name := measure(word):
            found[name] += sign * power
            power, last = 1, name
        elif low in _COMPOUNDS:
            found.update(dict(zip(_COMPOUNDS[low], (1, -1), strict=True)))
        elif last and (low in POWERS or re.fullmatch(r"\^-?\d", word)):
            found[last] *= POWERS.get(low) or int(word[1:])
        elif low in _PREFIXES:
            power, whole = _PREFIXES[low], False
        elif low in ("per", "/", "of", r"\cdot") and (used or low in ("per", "/")):
            sign, singular, whole = (sign if low in ("of", r"\cdot") else -1), True, False
        elif low in _IDLE or words[count - 2 : count] == ["in", "all"]:
            whole = not unknown
        elif not _is_noun(low) or unknown == 2:
            break
        elif low in _OTHER_PLURALS or re.search("[^su]s$", low) or (singular and low[-2:] != "ed"):
            found[re.sub("(?:ie|e)?s$|[ey]$", "", low)] += 0
            last, singular = "", False
        else:  # Perhaps an adjective, if a noun follows.
            found[low] += 0
            unknown, whole = unknown + 1, False
        if whole:
            unit, used, unknown = tuple(sorted(found.items())), count, 0
    return unit, used


def same_unit(a: Unit, b: Unit) -> bool:
    """A unit may be left out, but two that are given must agree. Nothing is converted."""
    if not a or not b:
        return True
    extra = set(a) ^ set(b)  # `ripe pears` are pears, but miles per hour are not miles.
    return (set(a) <= set(b) or set(b) <= set(a)) and not any(power for _, power in extra)


def _is_noun(word: str) -> bool:
    if word in _OTHER_PLURALS:
        return True
    listed = any(word in kind for kind in (_FUNCTION_WORDS, NUMBERS, SCALES, PARTS))
    return word.isalpha() and len(word) > 2 and not (listed or charged(word) or word.endswith("ly"))
