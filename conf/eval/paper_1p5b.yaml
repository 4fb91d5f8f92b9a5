# The paper's second table.
defaults:
  - auto
  - /dataset@benchmarks.aime24: aime24
  - /dataset@benchmarks.amc23: amc23
  - /dataset@benchmarks.math500: math500
  - /dataset@benchmarks.minerva: minerva
  - /dataset@benchmarks.olympiadbench: olympiadbench
  - _self_
samples: 4 # The paper gives this for validation only.
max_tokens: 4096 # The paper's.
verifiers: [strict, math_verify] # The paper grades with math-verify.
