# With no arguments this is the offline demo. Later entries override earlier ones.
defaults:
  - _self_
  - model: demo
  - dataset: demo
  - segmenter: hybrid
  - estimator: reference_neutral
  - objective: grpo
  - sigma: l1_conserving
  - verifier: strict
  - reward: verifier
  - environment: none
  - sampler: uniform
  - rollout: transformers
  - eval: auto
  - judge: none
  - logger: wandb
  - analysis: agreement
  - override hydra/job_logging: none

config_version: 3 # Of this file's keys. A stored config of an earlier version is migrated.
task: train # train, eval, credit, grade, data, analysis, report, plan or export
name: null # A label for W&B and the tables.
seed: 0 # Sets the order of the data, the sampling and LoRA's start.
output_dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f} # A sweep's jobs go into 0/, 1/, … below.
resume: false # Go on with the run in output_dir; `anyway` does even if its data has changed.
checkpoints_of: null # For task=eval: a run's folder, all of whose checkpoints are evaluated.
prompts_per_step: null # On any number of GPUs. It sets the accumulation unless you do, and may lower the micro-batch.
max_prompt_tokens: 1024 # Training rows with a longer prompt are dropped and counted.
needs_answers: null # Whether rows with no answer are dropped. null keeps them for your own reward, if most are such.
tool_timeout: 30 # Seconds for one call of an environment's tool; null is no limit.
reward_timeout: 1800 # Seconds for the rewards of one batch, after which the run stops; null is no limit.

dataset: # Beside the keys of the data set that is chosen.
  validation: null # A share (at most 1,000 rows) or a number of rows to hold out. They choose the best checkpoint.

scorer:
  token_budget: 4096 # Tokens in one forward call, of the update too. It changes memory and speed, not results.

traces:
  every: 10 # Training steps between saved samples of credit; 0 saves none.
  count: 8 # Rollouts in each sample.
  printed: 2 # Traces that task=credit shows in the terminal.

grade: # For given completions. Sampled ones take the first from their chat template.
  thinking_open: false # The prompt ended in <think>, so a completion must close it to count.
  extraction: strict # lenient also takes the last number, as many published scores do.

report:
  runs: [] # Folders of runs or sweeps, for task=report.
  baseline: null # The row that the others are tested against; null is GRPO, or else the first.
  grading: verifier # Whose verdicts: each run's own verifier, the judge, strict or math_verify.

plan: # The hardware, for task=plan. Training goes by the machine that it is on.
  nodes: 1 # With rollout=vllm_async the server is on one of them, and all other GPUs train.
  gpus: null # Those of each node. null is this machine's; 0 is a CPU.
  gpu_gb: null # The memory of each. null is this machine's, or else 80.
  sharded: false # Whether the run is started under FSDP or ZeRO-3.
  mean_tokens: 1600 # The length of a rollout for which hours are estimated.
  check: true # Whether training on a GPU first makes the plan, and a dry run of its worst step.

export: # For task=export, which writes a model folder into output_dir.
  run: null # A training run's folder.
  # best, last or a step. null is the best if the run has one, and else the last. A run has one
  # with dataset.validation or trainer.save_strategy=best.
  checkpoint: null
  adapter: false # Write a LoRA run's adapter alone, not merged into its base.
  # The starting model's Hub id, if the run used a local copy, or its folder, if that has moved.
  # Nothing checks that its weights are the same. Without an id, the card links to no base.
  base: null
  repo: null # A new or empty repository on the Hugging Face Hub to upload to, such as me/my-model.
  private: true # false makes a new repository public, and allows one that is public already.

trainer: # Fields of TRL's GRPOConfig, listed here or not. A few are refused, with what to use instead.
  max_steps: 500 # -1 counts in num_train_epochs, as setting that does.
  learning_rate: 1.0e-6 # The peak rate.
  lr_scheduler_type: constant # With this, a finished run can be extended exactly.
  num_generations: 4 # Rollouts for each prompt: the group.
  per_device_train_batch_size: 8 # Rollouts in a micro-batch; scorer.token_budget splits it.
  gradient_accumulation_steps: 1 # Micro-batches in an update.
  # Unless it is set, at most half the model's context. Evaluation and analysis take it too.
  max_completion_length: 16384
  temperature: 1.0 # For rollouts. Probes are always scored at 1.
  beta: 0.0 # The weight of the KL term.
  # Clipping acts only on rollouts older than the weights, as with num_iterations above 1.
  epsilon: 0.2 # The ratio to the sampling policy is clipped to [1 − epsilon, 1 + epsilon_high].
  epsilon_high: null # null is epsilon. DAPO's clip-higher is 0.28.
  importance_sampling_level: token # token or sequence
  vllm_importance_sampling_mode: token_truncate # TRL's default masks most long rollouts.
  logging_steps: 1 # A line of metrics.jsonl for each step.
  # Steps between checkpoints. The last step is always saved. save_strategy=best keeps only the last
  # checkpoint and the best, by validation accuracy or else by that of the benchmarks.
  save_steps: 50

hydra:
  run:
    dir: . # The run makes its own folder, once its input has been checked.
  output_subdir: null
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  hydra_logging: # Hydra reports on sweeps; other libraries only warn.
    root: {level: WARNING, handlers: []}
    loggers:
      hydra: {level: INFO, handlers: [console]}
      hydra_plugins: {level: INFO, handlers: [console]}
  job:
    name: rredcot
  help:
    template: |
      RREDCoT: segment-level reward redistribution for RL fine-tuning of reasoning models.

      Usage: rredcot [task=TASK] [+experiment=NAME] [-m] [GROUP=OPTION ...] [KEY=VALUE ...]
      With no arguments it runs the offline demo. The default method is the paper's.
      estimator=none is plain GRPO, and docs/choosing.md says when to use which.

      Tasks:
        train     GRPO with redistributed credit (the default)
        eval      avg@k, pass@k and maj@k on benchmarks
        credit    score given traces, and show them coloured by their credit
        grade     verdicts for given completions; needs no model
        data      the rows as training would see them
        analysis  compare estimators, in the study that analysis= names
        report    result tables from run folders
        plan      memory, disk and tokens of a training run; needs no GPU or weights
        export    a checkpoint as a model folder with its card, and optionally on the Hub

      To compare methods with GRPO over several seeds: python -m rredcot.compare --help

      Groups:
      $APP_CONFIG_GROUPS
      Keys: add --cfg job to any command to see them all. trainer.* takes most fields of TRL's
      GRPOConfig. -m sweeps over values such as seed=1,2. --config-dir adds a folder of your own.
