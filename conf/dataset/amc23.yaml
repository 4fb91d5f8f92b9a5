# AMC 2023: 40 problems.
_target_: rredcot.data.sources.Preset
repo: knoveleng/AMC-23 # The id on the Hugging Face Hub.
split: train # The split, on the Hub or in a local folder.
revision: null # A branch, tag or commit on the Hub; null is the latest.
path: null # A local copy, file or folder, to read in place of the Hub.
limit: null # Use only the first N usable rows.
answer_form: null # How answers name an option: label, text, from_0 or from_1. null finds out.
columns: # The column for each role; null finds a usual name. `a.b` reads the field b inside a.
  id: null # Without one, rows are numbered from 0.
  problem: null # The question, or a list of all the columns that make it up.
  answer: null # Without one, the answer is the solution's box or its `####` line.
  solution: null # One reference solution, or a list of them.
  completion: null # A model's output, for task=grade and task=credit.
  choices: null # The options of a multiple choice, or a list with a column for each.
  other_answers: null # Answers that are as right as the first.
