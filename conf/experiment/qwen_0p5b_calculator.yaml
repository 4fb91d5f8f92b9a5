# @package _global_
# A real model with a real tool, which a CPU can train. The rest is as in qwen_0p5b_gsm8k.
defaults:
  - qwen_0p5b_gsm8k
  - _self_
  - override /model: qwen_0p5b_calculator
  - override /estimator: reference_neutral
  - override /sigma: l1_conserving
  - override /environment: calculator

trainer:
  max_completion_length: 160
  max_tool_calling_iterations: 4
