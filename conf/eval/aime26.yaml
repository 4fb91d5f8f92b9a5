# One benchmark. A local copy goes in eval.benchmarks.aime26.path.
defaults:
  - auto
  - /dataset@benchmarks.aime26: aime26
  - _self_
