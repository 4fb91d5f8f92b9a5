# Any local table, given in eval.benchmarks.file.path.
defaults:
  - auto
  - /dataset@benchmarks.file: file
  - _self_
