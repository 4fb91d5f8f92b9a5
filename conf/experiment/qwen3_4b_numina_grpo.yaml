# @package _global_
# The paper's GRPO baseline for its 4B run.
defaults:
  - qwen3_4b_numina
  - override /estimator: none

trainer:
  learning_rate: 1.0e-6
  importance_sampling_level: sequence
  vllm_importance_sampling_correction: true # Its mode, token_truncate, is ours.
