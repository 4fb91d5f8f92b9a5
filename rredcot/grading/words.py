"""The words around a value: numbers, units, and those that deny, doubt, bound or change it.

Upper-case strings are regular expressions of alternatives, for other patterns to include.
"""

import re
from collections import Counter

# Names with their exponents: km/h is `{("km", 1), ("hour", -1)}`. A counted thing has exponent 0.
Unit = frozenset[tuple[str, int]]


def spellings(table: str) -> dict[str, str]:
    """Map each word of `table` to the first of its row. A line break or a bar ends a row."""
    return {word: row.split()[0] for row in re.split(r"[|\n]", table) for word in row.split()}


DIGIT = "one|two|three|four|five|six|seven|eight|nine"
TENS = "twenty|thirty|forty|fifty|sixty|seventy|eighty|ninety"
_TEENS = "ten|eleven|twelve|thirteen|fourteen|fifteen|sixteen|seventeen|eighteen|nineteen"
_ORDINAL = "third|fourth|fifth|sixth|seventh|eighth|ninth|tenth"
NUMBER = f"zero|{DIGIT}|{_TEENS}|{TENS}"
NUMBERS = dict(zip(NUMBER.split("|"), [*range(20), *range(20, 100, 10)], strict=True))

# What a word after a number does to it: `5 million`, `2 thirds`.
SCALES = {"dozen": "12", "hundred": "1e2", "thousand": "1e3", "million": "1e6", "billion": "1e9"}
SCALES |= {"trillion": "1e12", "百": "1e2", "千": "1e3", "万": "1e4", "亿": "1e8"}
PARTS = {"half": 2, "halves": 2, "hundredths": 100, "thousandths": 1000}
PARTS |= {word + s: size for size, word in enumerate(_ORDINAL.split("|"), 3) for s in ("", "s")}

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
# Any word that could deny, doubt, bound or change a value.
QUALIFIER = re.compile(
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
    rf"|(?:{NUMBER})e?s|twenties|fifties)(?![^\W\d])",
    re.I,
)

# Each unit, then its other spellings. Plurals in -s are implied.
UNITS = spellings("""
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
AU | kpc | mpc Mpc | arcsec | arcmin | mA | mV | kV | mW | MW | kWh | GHz | MPa | GPa | kN | ns
southeast | southwest | clockwise | counterclockwise | KB kB kilobyte | MB megabyte | GB gigabyte
""")
_POWERS = {"square": 2, "sq": 2, "平方": 2, "cubic": 3, "立方": 3}
# `per square foot` or `s ^-1`
_UNIT_FACTOR = re.compile(rf"(per |an? |/ )?(?:({'|'.join(_POWERS)}) )?(\S+) (?:\^(-?\d) )?", re.I)
_PLURAL = re.compile(
    r"\w+[^su]s|people|children|men|women|teeth|mice|geese|sheep|fish|deer|cattle|dice|oxen|fruit"
    "|staff|candy|[个只本人名种次条张件块支辆棵页位组颗头台瓶箱开명個]"
)
# Words that add nothing to a unit: `5 years old`, `5 sq. ft.`
_PADDING = re.compile(
    r"(?<!\S)(?:old|long|tall|wide|high|deep|left|total|each|remaining|only|altogether|away"
    r"|in total|in all|\.|(?<=\w )(?:of|\\cdot)(?= \w)) ",
    re.I,
)
_NOUN = re.compile(
    r"(?!(?:was|has|does|its|his|hers|ours|yours|theirs|this|thus|yes|less|always|sometimes|besides"
    r"|\w+wards|whereas|regardless|seems|fails|equals|negatives|quarters|lakhs?|crores?|gross|grand"
    r"|differs|because|since|when|where|which|and|too|the|for|with|from|\w+ly"
    rf"|{'|'.join(SCALES | PARTS)})$)(?:[^\W\d_]{{3,}}|{_PLURAL.pattern})"
)


def unit_name(word: str) -> str | None:
    """`Hours` gives `hour`. Case matters in a symbol: `m` is a metre and `M` is nothing."""
    if word in UNITS or len(word) < 3:
        return UNITS.get(word)
    return UNITS.get(word.lower()) or UNITS.get(word.lower().removesuffix("s"))


def read_unit(text: str, singular: bool) -> Unit:
    """Return the unit that `text` is, or raise `ValueError`. Each word has a space after it.

    `square feet of tile ` gives `{("foot", 2), ("tile", 0)}`. A counted thing must be a plural,
    unless it follows "of" or "per", or `singular` says that the value is 1.
    """
    exponents: Counter[str] = Counter()
    sign, ends_well = 1, True
    singular = singular or bool(re.search(r"\b(?:of|per) |/", text))
    for factor in _UNIT_FACTOR.finditer(_PADDING.sub("", text)):
        per, power, word, exponent = factor.groups("")
        if per:
            sign = -1
        name, noun = unit_name(word), word.lower()
        if name:
            exponents[name] += sign * int(exponent or _POWERS.get(power.lower(), 1))
        elif _NOUN.fullmatch(noun) and not (exponent or QUALIFIER.search(noun)):
            stem = re.sub("(?:ie|e)?s$|[ey]$", "", noun)
            exponents[stem] = 0
        else:
            raise ValueError(f"{word} is no unit.")
        ends_well = bool(name or _PLURAL.fullmatch(noun) or (singular and noun[-2:] != "ed"))
    if not ends_well:
        raise ValueError(f"{text}counts nothing.")
    return frozenset(exponents.items())


def same_unit(a: Unit, b: Unit) -> bool:
    """A unit may be left out, but two that are given must agree. Nothing is converted."""
    # `ripe pears` are pears, but miles per hour are not miles.
    only_words_differ = not any(exponent for _, exponent in a ^ b)
    return not (a and b) or ((a <= b or b <= a) and only_words_differ)
