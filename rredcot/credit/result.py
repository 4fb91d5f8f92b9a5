"""`Credit` is in sigma.py."""

from rredcot.credit.sigma import Credit

__all__ = ["Credit"]
