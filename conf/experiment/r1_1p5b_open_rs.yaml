# @package _global_
# The paper's 1.5B run, on open-rs's settings. "Ours" marks a choice that neither states.
defaults:
  - override /model: r1_distill_1p5b
  - override /dataset: open_rs
  - override /segmenter: hybrid
  - override /estimator: own_answer
  - override /sigma: softmax
  - override /objective: grpo
  - override /reward: open_rs
  - override /rollout: vllm
  - override /eval: paper_1p5b_validation

segmenter:
  max_segments: 120
trainer:
  learning_rate: 1.0e-6
  lr_scheduler_type: cosine_with_min_lr
  lr_scheduler_kwargs: {min_lr_rate: 0.1}
  warmup_steps: 0.1 # Below 1, a share of the steps.
  max_steps: 300
  num_generations: 6
  per_device_train_batch_size: 6
  gradient_accumulation_steps: 4
  temperature: 0.7
  max_completion_length: 1024
  beta: 0.0 # Ours: no KL term.
