# @package _global_
# The paper's 4B run. "Ours" marks a choice that the paper does not state.
defaults:
  - override /model: qwen3_4b_instruct
  - override /dataset: numina
  - override /segmenter: hybrid
  - override /estimator: reference_neutral
  - override /sigma: l1_conserving
  - override /objective: grpo
  - override /reward: verifier # Ours; qwen3_4b_numina_pr has the other reading.
  - override /rollout: vllm
  - override /eval: paper_4b

prompts_per_step: 8 # Ours: one group for each of eight GPUs.
segmenter:
  max_segments: 40 # Ours, from the paper's analysis runs.
trainer:
  learning_rate: 5.0e-7
  lr_scheduler_type: cosine
  max_steps: 500
  num_generations: 4
  gradient_accumulation_steps: 1
  max_completion_length: 25000
  per_device_train_batch_size: 4
  optim: paged_adamw_32bit # On one GPU, AdamW's state moves to the host when the room is needed.
  fsdp: true # Several GPUs shard the weights and that state with FSDP2, and page nothing.
  save_total_limit: 2 # Ours.
  ddp_timeout: 14400 # Ranks wait for the slowest share of an evaluation.
