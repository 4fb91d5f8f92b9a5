# The 296 test problems that are as short as dataset=gsm8k_short, sampled once and greedy.
defaults:
  - auto
  - /dataset@benchmarks.gsm8k: gsm8k_short
  - _self_
benchmarks:
  gsm8k: {split: test}
samples: 1
greedy: true
