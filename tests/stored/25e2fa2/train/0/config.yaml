task: train
name: null
seed: 0
output_dir: 25e2fa2/train/0
resume: false
max_prompt_tokens: 1024
scorer:
  token_budget: 4096
traces:
  every: 10
  count: 8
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
  dtype: float32
  attention: sdpa
  trust_remote_code: false
  chat_template: null
  template_kwargs: {}
  prompt:
    system: null
    user: '{problem}'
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
  columns:
    id: null
    problem: null
    answer: null
    solution: null
    completion: null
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
  _target_: rredcot.credit.reward.Probability
  form: log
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
      columns:
        id: null
        problem: null
        answer: null
        solution: null
        completion: null
  limit: null
  samples: 1
  k: null
  max_tokens: 8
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
