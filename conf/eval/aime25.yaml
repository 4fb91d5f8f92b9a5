# One benchmark. A local copy goes in eval.benchmarks.aime25.path.
defaults:
  - auto
  - /dataset@benchmarks.aime25: aime25
  - _self_
