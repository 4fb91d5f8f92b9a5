# One benchmark. A local copy goes in eval.benchmarks.olympiadbench.path.
defaults:
  - auto
  - /dataset@benchmarks.olympiadbench: olympiadbench
  - _self_
