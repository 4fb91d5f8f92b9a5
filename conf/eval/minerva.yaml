# One benchmark. A local copy goes in eval.benchmarks.minerva.path.
defaults:
  - auto
  - /dataset@benchmarks.minerva: minerva
  - _self_
