"""Every private name and patch of another library. A new release of one is met here.

`tests/test_internals.py` says which of them a release has changed.
"""
