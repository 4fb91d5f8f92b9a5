# AIME 2024: 30 problems.
_target_: rredcot.data.sources.Preset
repo: HuggingFaceH4/aime_2024 # The id on the Hugging Face Hub.
split: train # The split, on the Hub or in a local folder.
path: null # A local copy, file or folder, to read in place of the Hub.
limit: null # Use only the first N usable rows.
columns: # The column for each role; null finds a usual name. `a.b` reads the field b inside a.
  id: null # Without one, rows are numbered from 0.
  problem: null # The question.
  answer: null # Without one, the answer is the solution's box or its `####` line.
  solution: null # One reference solution, or a list of them.
  completion: null # A model's output, for task=grade and task=credit.
