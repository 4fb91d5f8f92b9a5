"""Studies that compare estimators, one a file. Each gives a tidy table and draws it."""
