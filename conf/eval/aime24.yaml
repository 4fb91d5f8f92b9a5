# One benchmark. A local copy goes in eval.benchmarks.aime24.path.
defaults:
  - auto
  - /dataset@benchmarks.aime24: aime24
  - _self_
