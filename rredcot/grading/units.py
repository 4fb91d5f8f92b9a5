"""The unit after a value. Measures are listed; counted things are known by their plural."""

import re
from collections import Counter
from collections.abc import Sequence

from rredcot.grading.words import NUMBERS, PARTS, POWERS, SCALES, has_qualifier

# Names with their exponents: km/h is `(("hour", -1), ("km", 1))`. A counted thing has exponent 0.
Unit = tuple[tuple[str, int], ...]

# One unit a line or between bars: its name, then its other spellings. Plurals in -s are implied.
_UNITS = """
m meter metre 米 | cm centimeter centimetre 厘米 | mm millimeter millimetre 毫米 | nm nanometer
km kilometer kilometre 千米 公里 | dm decimeter | inch in inches | foot ft feet | yard yd | mile mi
g gram 克 | kg kilogram kilo 千克 公斤 | mg milligram | pound lb £ | ounce oz | ton tonne 吨
L l liter litre 升 | ml mL milliliter millilitre 毫升 | gallon gal | quart | pint | cup | acre
second s sec 秒 | ms millisecond | minute min 分钟 | hour h hr 小时 | day 天 | week 周 | month
year yr 年 岁 | decade | century centuries | am | pm | degree deg 度 | radian rad | unit
dollar \\$ usd buck 美元 | cent ¢ | euro eur € | yuan yen ¥ 元 | rupee ₹ | percent pct
N newton | J joule | kJ | W watt | kW | V volt | A amp ampere | ohm | Hz hertz | kHz | MHz | Pa
kPa | atm | eV | keV | MeV | GeV | erg | cal calorie | kcal | mol mole | K kelvin | pc parsec
C celsius | F fahrenheit | Å angstrom | micron | north | south | east | west | northeast | northwest
southeast | southwest | clockwise | counterclockwise | KB kB kilobyte | MB megabyte | GB gigabyte
"""
MEASURES = {
    spelling: names[0] for names in map(str.split, re.split(r"[|\n]", _UNITS)) for spelling in names
}
_PER_HOUR = {"mph": "mile", "kph": "km", "kmph": "km"}
_PREFIXES = {"square": 2, "sq": 2, "cubic": 3, "平方": 2, "立方": 3}
_PLURAL = re.compile(
    r"\w+[^su]s|people|children|men|women|teeth|mice|geese|sheep|fish|deer|cattle|dice|oxen|fruit"
    "|staff|candy|[个只本人名种次条张件块支辆棵页位组颗头台瓶箱개명個]"
)
# Words that may follow a unit and add nothing to it: `5 years old`.
_TRAILING = re.compile(
    "old|long|tall|wide|high|deep|left|total|each|remaining|only|altogether|away"
)
_NOT_NOUNS = re.compile(
    "was|has|does|its|his|hers|ours|yours|theirs|this|thus|yes|less|always|sometimes|besides"
    r"|\w+wards|whereas|regardless|seems|fails|equals|negatives|quarters|lakhs?|crores?|gross|grand"
    r"|differs|because|since|when|where|which|and|too|the|for|with|from|\w+ly"
)
_MOST_ADJECTIVES = 2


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
    exponents: Counter[str] = Counter()
    unit: Unit = ()
    used = adjectives = 0
    sign = power = 1  # Of the next measure: -1 after `per`, and 2 after `square`.
    last_measure = ""
    for count, word in enumerate(words, 1):
        low = word.lower()
        following = words[count] if count < len(words) else ""
        complete = False  # Whether a unit can end with this word.
        if word == "in" and following in ("total", "all"):
            continue
        if word == "in" and (exponents or following.isalnum()):
            break  # The preposition, not the inch.
        if word == "." and (last_measure or power > 1):  # sq. ft.
            continue
        if name := measure(word):
            exponents[name] += sign * power
            power, last_measure, complete = 1, name, True
        elif low in _PER_HOUR:
            exponents.update({_PER_HOUR[low]: 1, "hour": -1})
            complete = True
        elif last_measure and (low in POWERS or re.fullmatch(r"\^-?\d", word)):
            exponents[last_measure] *= POWERS.get(low) or int(word[1:])
            complete = True
        elif low in _PREFIXES:
            power = _PREFIXES[low]
        elif low in ("per", "/"):
            sign, singular = -1, True
        elif low in ("of", r"\cdot") and used:
            singular = True
        elif _TRAILING.fullmatch(low) or (low == "all" and words[count - 2] == "in"):
            complete = not adjectives
        elif not _is_noun(low) or adjectives == _MOST_ADJECTIVES:
            break
        elif _PLURAL.fullmatch(low) or (singular and not low.endswith("ed")):
            exponents[re.sub("(?:ie|e)?s$|[ey]$", "", low)] += 0
            last_measure, singular, complete = "", False, True
        else:  # An adjective, if a noun follows.
            exponents[low] += 0
            adjectives += 1
        if complete:
            unit, used, adjectives = tuple(sorted(exponents.items())), count, 0
    return unit, used


def same_unit(a: Unit, b: Unit) -> bool:
    """A unit may be left out, but two that are given must agree. Nothing is converted."""
    if not a or not b:
        return True
    extra = set(a) ^ set(b)  # `ripe pears` are pears, but miles per hour are not miles.
    return (set(a) <= set(b) or set(b) <= set(a)) and not any(power for _, power in extra)


def _is_noun(word: str) -> bool:
    if word in NUMBERS | SCALES | PARTS or _NOT_NOUNS.fullmatch(word) or has_qualifier(word):
        return False
    return word.isalpha() and bool(len(word) > 2 or _PLURAL.fullmatch(word))
