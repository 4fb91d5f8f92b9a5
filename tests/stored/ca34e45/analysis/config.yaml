task: analysis
name: null
seed: 0
output_dir: ca34e45/analysis
resume: false
checkpoints_of: null
prompts_per_step: null
max_prompt_tokens: 1024
needs_answers: null
scorer:
  token_budget: 4096
traces:
  every: 10
  count: 8
  printed: 2
grade:
  thinking_open: false
  extraction: strict
  timeout: 5.0
report:
  runs: []
  baseline: null
  grading: verifier
plan:
  gpus: null
  gpu_gb: null
  sharded: false
  check: true
trainer:
  max_steps: 500
  learning_rate: 1.0e-06
  lr_scheduler_type: constant
  num_generations: 4
  per_device_train_batch_size: 8
  gradient_accumulation_steps: 1
  max_completion_length: 40
  temperature: 1.0
  beta: 0.0
  importance_sampling_level: token
  vllm_importance_sampling_mode: token_truncate
  logging_steps: 1
  save_steps: 50
model:
  _target_: rredcot.models.model.Model
  path: model
  revision: null
  dtype: float32
  attention: sdpa
  trust_remote_code: false
  chat_template: null
  template_kwargs: {}
  prompt:
    system: null
    user: '{problem}

      Please reason step by step, and put your final answer within \boxed{}.'
  cues:
    answer: '


      Final answer:

      \boxed{'
    answer_end: '}'
    solution: '


      Here is the full solution.


      '
    close_thinking: '

      </think>'
    think_tags: null
  sampling:
    temperature: 1.0
    top_p: 1.0
    top_k: 0
  lora:
    rank: 0
    alpha: 32
    targets: all-linear
dataset:
  _target_: rredcot.data.sources.File
  path: rows.jsonl
  limit: 3
  split: null
  encoding: null
  decimal_comma: null
  answer_form: null
  columns:
    id: null
    problem: null
    answer: null
    solution: null
    completion: null
    choices: null
    other_answers: null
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
  opening: ''
sigma:
  _target_: rredcot.credit.sigma.L1
  min_norm: 0.0001
objective:
  _target_: rredcot.training.objective.Objective
  loss_type: grpo
  scale_rewards: group
  max_token_weight: null
  supervised_weight: 0.0
  supervised_decay_steps: null
  supervised_tokenwise: false
reward:
  _target_: rredcot.grading.rewards.Verifier
  timeout: 5.0
rollout:
  _target_: rredcot.rollout.backends.Transformers
  batch_size: 128
eval:
  _target_: rredcot.evaluation.evaluate.Evaluation
  benchmarks: {}
  limit: null
  samples: 4
  k: null
  max_tokens: 40
  sampling:
    temperature: 1.0
    top_p: 1.0
    top_k: 0
  greedy: false
  before: true
  every: 0
  extraction: strict
  by: auto
  pass_reward: 1.0
  grading_timeout: 5.0
judge: null
logger:
  _target_: rredcot.runs.loggers.Logger
analysis:
  _target_: rredcot.analysis.agreement.Agreement
  continuations: 2
  values_column: mc_values
  store: outputs/continuations
