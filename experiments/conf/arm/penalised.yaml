# @package _global_
# The recipe with DAPO's penalty on the last fifth of qwen_0p5b_gsm8k's 128 tokens.
defaults:
  - /recipe/recommended
  - /reward@reward.verifier: verifier
  - override /reward: sum

name: penalised
reward:
  overlong:
    _target_: trl.rewards.get_soft_overlong_punishment
    max_completion_len: ${trainer.max_completion_length}
    soft_punish_cache: 26
  weights: {overlong: 0.5} # DAPO's answers score ±1, and ours 0 or 1.
