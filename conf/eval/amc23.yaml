# One benchmark. A local copy goes in eval.benchmarks.amc23.path.
defaults:
  - auto
  - /dataset@benchmarks.amc23: amc23
  - _self_
