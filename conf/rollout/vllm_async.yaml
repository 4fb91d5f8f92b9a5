# @package _global_
# A vLLM server generates on GPUs of its own while the others train; see docs/asynchronous.md.
rollout:
  _target_: rredcot.rollout.backends.VllmAsync
  server_gpus: null # null is all that a launcher's ranks leave, or else half. It is at most a node's.
  trainer_gpus: null # The ranks to start where no launcher has. null is all that the server leaves.
  tensor_parallel: 1 # The server's GPUs that share one copy of the model.
  memory_share: 0.85 # Of each of the server's GPUs. New weights need room to arrive.
  engine: {} # More arguments of the server, such as {dtype: float32}.
  url: null # A server that you have started, without /v1. null starts one, and stops it.
  max_staleness: 4 # A group that began more steps ago is dropped. Generation runs half as far ahead.
  concurrency: 512 # The most rollouts in flight.
  score_centering: true # The engine's own loss. false is GRPO's, which trainer.epsilon clips.

trainer:
  vllm_importance_sampling_mode: token_mask # The engine has no other.
  ddp_timeout: 14400 # The other ranks wait while the main one evaluates, or waits for rollouts.
