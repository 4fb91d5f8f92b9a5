# @package _global_
# DAPO (Yu et al., 2025) as in its paper. The model and the data are ours.
defaults:
  - override /model: qwen3_4b_instruct
  - override /dataset: numina
  - override /estimator: none
  - override /objective: dapo # The token-level loss.
  - override /reward: sum
  - override /sampler: dynamic
  - override /rollout: vllm
  - override /eval: dapo

reward:
  verifier:
    _target_: rredcot.grading.rewards.Verifier
  overlong:
    _target_: rredcot.grading.rewards.Overlong
    max_length: ${trainer.max_completion_length}
    share: 0.2 # The last 4,096 tokens.
  weights: [2, 1] # DAPO's rewards are −1 and 1, so they are 2 apart.
sampler:
  pass_reward: 1 # The least that a right answer earns. DAPO keeps groups by accuracy, not by reward.
prompts_per_step: 32 # 512 rollouts in an update.
trainer:
  num_generations: 16
  # 512 prompts, for 16 updates. With one update for each generation, nothing would be clipped.
  generation_batch_size: 8192
  epsilon: 0.2
  epsilon_high: 0.28 # Clip-higher.
  max_completion_length: 20480
  learning_rate: 1.0e-6
  warmup_steps: 320 # 20 generations.
  max_steps: 5120 # Ours: 320 generations.
  save_steps: 160 # Ours: between generations.
