# What the paper's 1.5B run was watched on.
defaults:
  - auto
  - /dataset@benchmarks.aime24: aime24
  - /dataset@benchmarks.aime25: aime25
  - /dataset@benchmarks.minerva: minerva
  - /dataset@benchmarks.math500: math500
  - _self_
samples: 4 # avg@4
max_tokens: 4096 # The paper's.
every: 50 # Ours.
limit: 50 # All of AIME, and the first 50 of the others.
verifiers: [strict, math_verify] # The paper grades with math-verify.
