"""To be deleted once tests/models/test_hub.py imports `ask_hub` from `sources`."""

from rredcot.data.sources import ask_hub

__all__ = ["ask_hub"]
