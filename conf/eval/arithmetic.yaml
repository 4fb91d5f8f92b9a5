# The 249 different ones among 256 held-out problems of dataset=arithmetic, sampled once.
defaults:
  - auto
  - /dataset@benchmarks.arithmetic: arithmetic
  - _self_
benchmarks:
  arithmetic: {split: test, limit: 256}
samples: 1
