"""docs/api.md is up to date and complete.

The page is made from the source text. Here it is compared with the imported objects instead.
"""

import inspect
import re
from pkgutil import resolve_name

import pytest

import rredcot
from docs import api_reference

PAGE = api_reference.PAGE.read_text(encoding="utf-8")
_, *_PARTS = re.split(r"^#{3,4} `(.+)`$", PAGE, flags=re.M)
# The text under each heading, such as `Rule` or `Rule.sigma`.
ENTRIES = dict(zip(_PARTS[::2], _PARTS[1::2], strict=True))


def imported(heading):
    """Import the object as the page tells its reader to."""
    module = re.search(r"`from (\S+) import", ENTRIES[heading.partition(".")[0]])[1]
    return resolve_name(f"{module}:{heading}")


def described(heading, *titles):
    """Return the names that have a meaning in the entry's tables with one of these titles."""
    tables = re.findall(rf"^\| (?:{'|'.join(titles)}) \|.*\n((?:\|.*\n)+)", ENTRIES[heading], re.M)
    return set(re.findall(r"^\| `\**(\w+)`.* \| \S[^|]* \|$", "".join(tables), re.M))


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self"}


def test_the_page_is_up_to_date():
    is_current = api_reference.page() == PAGE
    assert is_current, "docs/api.md is stale. Run `make api`."


def test_it_has_every_export_and_every_base_class():
    bases = {"Segmenter", "Estimator", "Rule", "Stateful", "BaseVerifier", "Environment"}
    assert {*rredcot.__all__, *bases} <= ENTRIES.keys()


@pytest.mark.parametrize("heading", ENTRIES)
def test_every_argument_and_field_is_described(heading):
    item = imported(heading)
    if not inspect.isclass(item):
        assert described(heading, "argument") == arguments(item)
        returns = inspect.signature(item).return_annotation is not None
        assert not returns or re.search(r"^(\*\*)?Return", ENTRIES[heading], re.M)
        return
    wanted = {name for name in inspect.get_annotations(item) if not name.startswith("_")}
    if "__init__" in vars(item) and not hasattr(item, "__dataclass_fields__"):
        assert described(heading, "argument") == arguments(item.__init__)
    assert wanted <= described(heading, "argument", "field")


def test_links_within_the_page_lead_to_headings():
    anchors = {heading.lower().replace(".", "") for heading in ENTRIES}
    links = set(re.findall(r"\]\(#(.*?)\)", PAGE))
    assert links
    assert links <= anchors
