# @package _global_
# The paper's 4B run with its probability reward in place of the verifier.
defaults:
  - qwen3_4b_numina
  - override /reward: probability
