"""The unit after a value. Measures are listed; counted things are known by their plural."""

import re
from collections import Counter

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
AU | kpc | Mpc | arcsec | arcmin | mA | mV | kV | mW | MW | kWh | GHz | MPa | GPa | kN | ns
southeast | southwest | clockwise | counterclockwise | KB kB kilobyte | MB megabyte | GB gigabyte
"""
MEASURES = {
    spelling: names[0] for names in map(str.split, re.split(r"[|\n]", _UNITS)) for spelling in names
}
_POWERS = POWERS | {"square": 2, "sq": 2, "cubic": 3, "平方": 2, "立方": 3}
_FACTOR = re.compile(
    r"(?P<per>per |an? |/ )?(?:(?P<before>square|sq|cubic|平方|立方) )?(?P<word>\S+) "
    r"(?:\^(?P<exponent>-?\d) |(?P<after>squared|cubed) )?",
    re.I,
)
_PLURAL = re.compile(
    r"\w+[^su]s|people|children|men|women|teeth|mice|geese|sheep|fish|deer|cattle|dice|oxen|fruit"
    "|staff|candy|[个只本人名种次条张件块支辆棵页位组颗头台瓶箱개명個]"
)
# Words that add nothing to a unit: `5 years old`, `5 sq. ft.`
_EMPTY = re.compile(
    r"(?<!\S)(?:old|long|tall|wide|high|deep|left|total|each|remaining|only|altogether|away"
    r"|in total|in all|\.|(?<=\w )(?:of|\\cdot)(?= \w)) ",
    re.I,
)
_NOT_NOUNS = re.compile(
    "was|has|does|its|his|hers|ours|yours|theirs|this|thus|yes|less|always|sometimes|besides"
    r"|\w+wards|whereas|regardless|seems|fails|equals|negatives|quarters|lakhs?|crores?|gross|grand"
    r"|differs|because|since|when|where|which|and|too|the|for|with|from|\w+ly"
)


def measure(word: str) -> str | None:
    """`Hours` gives `hour`. Case matters in a symbol: `m` is a metre and `M` is nothing."""
    if word in MEASURES or len(word) < 3:
        return MEASURES.get(word)
    word = word.lower()
    return MEASURES.get(word) or MEASURES.get(word.removesuffix("s"))


def read_unit(text: str, singular: bool) -> Unit | None:
    """Return the unit that `text` is, or None. Each of its words has a space after it.

    `square feet of tile ` gives `(("foot", 2), ("tile", 0))`. A counted thing must be a plural,
    unless it follows "of" or "per", or `singular` says that the value is 1.
    """
    exponents: Counter[str] = Counter()
    sign, is_complete = 1, True
    singular = singular or bool(re.search(r"\b(?:of|per) |/", text))
    for factor in _FACTOR.finditer(_EMPTY.sub("", text)):
        if factor["per"]:
            sign = -1
        name, noun = measure(factor["word"]), factor["word"].lower()
        if name:
            power = _POWERS.get((factor["before"] or factor["after"] or "").lower(), 1)
            exponents[name] += sign * int(factor["exponent"] or power)
        elif _is_noun(noun) and not (factor["exponent"] or factor["after"]):
            exponents[re.sub("(?:ie|e)?s$|[ey]$", "", noun)] += 0
        else:
            return None
        is_complete = bool(name or _PLURAL.fullmatch(noun) or (singular and noun[-2:] != "ed"))
    return tuple(sorted(exponents.items())) if is_complete else None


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
