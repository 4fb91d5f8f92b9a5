# @package _global_
# The studies at the paper's scale. Its Monte Carlo values took it about 80 GPU-hours.
defaults:
  - override /model: qwen3_4b_thinking
  - override /dataset: math500
  - override /rollout: vllm

task: analysis
model: {dtype: bfloat16}
segmenter: {max_segments: 40}
analysis: {continuations: 20}
trainer: {max_completion_length: 8196}
