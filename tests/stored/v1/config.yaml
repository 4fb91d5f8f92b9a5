task: train
name: null
seed: 0
output_dir: run
resume: false
max_prompt_tokens: 1024
scorer:
  token_budget: 4096
traces:
  every: 10
  count: 1
  printed: 2
grade:
  thinking_open: false
  timeout: 5.0
report:
  runs: []
  baseline: null
  grading: verifier
trainer:
  max_steps: 2
  learning_rate: 0.0003
  lr_scheduler_type: constant
  num_generations: 4
  per_device_train_batch_size: 32
  gradient_accumulation_steps: 1
  max_completion_length: 64
  temperature: 1.0
  beta: 0.0
  importance_sampling_level: token
  vllm_importance_sampling_mode: token_truncate
  logging_steps: 1
  save_steps: 50
  gradient_checkpointing: false
model:
  _target_: rredcot.demo.model.DemoModel
  chains: 1
  steps: 10
  slip_rate: 0.15
  updates: 1300
  dtype: float32
  sampling:
    temperature: 1.0
    top_p: 1.0
    top_k: 0
dataset:
  _target_: rredcot.demo.sums.Sums
  chains: 1
  steps: 10
  split: train
  limit: 4096
segmenter:
  _target_: rredcot.credit.segmenters.Hybrid
  max_segments: 40
  keywords:
  - '

    '
estimator:
  _target_: rredcot.credit.estimators.reference.Reference
  answer_weight: 1.0
  solution_weight: 1.0
  answer_mean: false
  solution_mean: false
  space: log
  joint: false
  max_solutions: null
  peer_utility: 0.0
  max_solution_tokens: null
sigma:
  _target_: rredcot.credit.sigma.L1
  min_norm: 0.0001
objective:
  _target_: rredcot.training.objective.Objective
  loss_type: grpo
  scale_rewards: group
  max_token_weight: null
  supervised_weight: 0.0
reward:
  _target_: rredcot.grading.rewards.Verifier
  timeout: 5.0
rollout:
  _target_: rredcot.rollout.backends.Transformers
  batch_size: 128
eval:
  _target_: rredcot.evaluation.evaluate.Evaluation
  benchmarks: {}
  limit: 2
  samples: 4
  k: null
  max_tokens: 64
  sampling:
    temperature: 1.0
    top_p: 1.0
    top_k: 0
  every: 0
  grading_timeout: 5.0
judge: null
logger:
  _target_: rredcot.runs.loggers.Logger
analysis:
  _target_: rredcot.analysis.agreement.Agreement
  continuations: 20
  values_column: mc_values
  store: outputs/continuations
