# Any local table. docs/data.md lists the formats and the usual names of columns.
_target_: rredcot.data.sources.File
path: ??? # A JSONL, JSON, CSV, TSV, Parquet, Arrow or .xlsx file, or a folder of them.
limit: null # Use only the first N usable rows.
split: null # Which split of a folder, or which sheet of a workbook. `train[:95%]` takes a slice.
encoding: null # A legacy code page such as cp1252. UTF-8, UTF-16 and UTF-32 are detected.
decimal_comma: null # Whether the answer `0,5` is a half. null: no, but ask in a semicolon file.
answer_form: null # How answers name an option: label, text, from_0 or from_1. null finds out.
columns: # The column for each role; null finds a usual name. `a.b` reads the field b inside a.
  id: null # Without one, rows are numbered from 0.
  problem: null # The question, or a list of all the columns that make it up.
  answer: null # Without one, the answer is the solution's box or its `####` line.
  solution: null # One reference solution, or a list of them.
  completion: null # A model's output, for task=grade and task=credit.
  choices: null # The options of a multiple choice, or a list with a column for each.
  other_answers: null # Answers that are as right as the first.
