"""Studies that compare estimators, one a file. Each gives a table of results and a figure."""
