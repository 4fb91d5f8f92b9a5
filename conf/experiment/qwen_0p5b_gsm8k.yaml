# @package _global_
# A real model that a CPU can train. Its settings were chosen with GRPO: dr_grpo, a falling rate and
# no momentum keep the rollouts from growing past their limit. Smaller caches save memory:
#   export ONEDNN_PRIMITIVE_CACHE_CAPACITY=64 LRU_CACHE_CAPACITY=64 VLLM_CPU_KVCACHE_SPACE=1
defaults:
  - override /model: qwen_0p5b_brief
  - override /dataset: gsm8k_short
  - override /estimator: subgoals
  - override /sigma: bounded
  - override /objective: dr_grpo
  - override /rollout: vllm
  - override /eval: gsm8k_short

model:
  dtype: fastest
  lora: {rank: 16}
prompts_per_step: 8
segmenter:
  max_segments: 8
scorer:
  token_budget: 1024
trainer:
  max_steps: 40
  learning_rate: 1.5e-4
  lr_scheduler_type: linear
  adam_beta1: 0.0 # The run is only four times as long as the default momentum's memory.
  max_completion_length: 128
  gradient_checkpointing: false
  bf16: true
  save_steps: 4
  save_total_limit: 1
