"""The private names and patches of other libraries, but for the methods that our trainers override.

`tests/test_internals.py` says which of them a release has changed.
"""
