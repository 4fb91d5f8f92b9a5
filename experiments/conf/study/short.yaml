# @package _global_
# The demo's task: 10 lines, all of which matter. 24 steps of 8 prompts × 4 rollouts.
defaults:
  - override /logger: none

resume: true
traces: {every: 0}
eval:
  benchmarks:
    held_out:
      _target_: rredcot.demo.sums.Sums
      chains: ${dataset.chains}
      steps: ${dataset.steps}
      split: test
      limit: 256
  samples: 1
  every: 4
trainer:
  max_steps: 24
  # Adam's first steps are its largest, and without this they can wreck any arm's format.
  lr_scheduler_type: constant_with_warmup
  warmup_steps: 4
  save_strategy: "no"
  disable_tqdm: true
hydra:
  sweep:
    subdir: ${trainer.learning_rate}_${seed}
