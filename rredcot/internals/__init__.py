"""A private name of openpyxl, for data/workbooks.py."""
