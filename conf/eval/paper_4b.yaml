# The paper's first table.
defaults:
  - auto
  - /dataset@benchmarks.aime24: aime24
  - /dataset@benchmarks.aime25: aime25
  - /dataset@benchmarks.aime26: aime26
  - /dataset@benchmarks.minerva: minerva
  - /dataset@benchmarks.math500: math500
  - _self_
samples: 8 # avg@8
max_tokens: 25000 # As in training.
every: 50 # Ours, and only for the curve.
curve: 100
verifiers: [strict, math_verify] # The paper grades with math-verify.
