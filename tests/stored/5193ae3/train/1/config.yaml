config_version: 2
task: train
name: null
seed: 0
output_dir: 5193ae3/train/1
resume: false
checkpoints_of: null
prompts_per_step: null
max_prompt_tokens: 1024
needs_answers: null
tool_timeout: 30
scorer:
  token_budget: 4096
traces:
  every: 10
  count: 8
  printed: 2
grade:
  extraction: strict
  thinking_open: false
report:
  runs: []
  baseline: null
  grading: verifier
plan:
  gpus: null
  gpu_gb: null
  sharded: false
  mean_tokens: 1600
  check: true
trainer:
  max_steps: 5
  learning_rate: 0.1
  lr_scheduler_type: constant
  num_generations: 2
  per_device_train_batch_size: 4
  gradient_accumulation_steps: 1
  max_completion_length: 8
  temperature: 1.0
  beta: 0.0
  importance_sampling_level: token
  vllm_importance_sampling_mode: token_truncate
  logging_steps: 1
  save_steps: 50
  optim: sgd
model:
  _target_: rredcot.models.model.Model
  path: model
  revision: null
  dtype: float32
  attention: sdpa
  trust_remote_code: false
  chat_template: null
  template_kwargs: {}
  response_template: null
  prompt:
    system: null
    user: '{problem}'
    allow_solution: null
    fill_columns: true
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
  limit: null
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
  _target_: rredcot.credit.segmenters.Fixed
  k: 4
  max_segments: null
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
  opening: 'Let''s solve this problem step by step.


    '
sigma:
  _target_: rredcot.credit.sigma.L1Conserving
  min_norm: 0.0001
objective:
  _target_: rredcot.training.objective.Objective
  loss_type: grpo
  scale_rewards: group
  max_token_weight: null
  supervised_weight: 0.0
  supervised_decay_steps: null
  supervised_tokenwise: false
verifier:
  _target_: rredcot.grading.grader.Grader
  timeout: 5.0
reward:
  _target_: rredcot.credit.reward.Probability
  form: log
environment: null
rollout:
  _target_: rredcot.rollout.backends.Transformers
  batch_size: 128
eval:
  _target_: rredcot.evaluation.evaluate.Evaluation
  benchmarks:
    file:
      _target_: rredcot.data.sources.File
      path: test.jsonl
      limit: null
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
  limit: null
  samples: 1
  k: null
  max_tokens: 8
  sampling:
    temperature: 1.0
    top_p: 1.0
    top_k: 0
  greedy: false
  before: true
  every: 0
  curve: null
  extraction: strict
  by: auto
  pass_reward: 1.0
  verifiers: []
judge: null
logger:
  _target_: rredcot.runs.loggers.Logger
analysis:
  _target_: rredcot.analysis.agreement.Agreement
  continuations: 20
  values_column: mc_values
  store: outputs/continuations
