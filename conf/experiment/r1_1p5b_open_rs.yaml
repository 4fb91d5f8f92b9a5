# @package _global_
# The paper's 1.5B run, on open-rs's settings. "Ours" marks a choice that neither states.
defaults:
  - override /model: r1_distill_1p5b
  - override /dataset: open_rs
  - override /segmenter: hybrid
  - override /estimator: own_answer
  - override /sigma: softmax
  - override /objective: dapo # A mean over tokens, as in the TRL that open-rs pins.
  - override /reward: open_rs
  - override /rollout: vllm
  - override /eval: paper_1p5b_validation

prompts_per_step: 12 # 72 rollouts
max_prompt_tokens: 512
model:
  prompt: # open-rs asks for these tags in a system message; the words are ours.
    system: >-
      You are an assistant who solves the user's problem. Reason about it between <think> and
      </think>. Then reply between <answer> and </answer>, with the final result in \boxed{}.
    user: "{problem}"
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
  temperature: 0.7
  max_completion_length: 1024
  beta: 0.04 # The default of that TRL,
  use_bias_correction_kl: false # which had no such correction.
  save_total_limit: 2 # Ours.
