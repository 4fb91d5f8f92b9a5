# One benchmark. A local copy goes in eval.benchmarks.math500.path.
defaults:
  - auto
  - /dataset@benchmarks.math500: math500
  - _self_
