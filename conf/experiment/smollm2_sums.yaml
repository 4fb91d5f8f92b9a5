# @package _global_
# A pretrained model learns sums such as 4 - 9 + 7 on a CPU. It needs the lora and vllm extras.
# It learns mostly from the worked solutions, so a step has many prompts and few rollouts of each.
defaults:
  - smollm2_sums_grpo

objective:
  supervised_weight: 0.25
prompts_per_step: 16
trainer:
  max_steps: 80
  learning_rate: 5.0e-4
  lr_scheduler_type: linear
  num_generations: 2
