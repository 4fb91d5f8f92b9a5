# A `vllm serve` process on GPUs of its own; docs/scaling.md has the command.
_target_: rredcot.rollout.backends.VllmServer
url: http://127.0.0.1:8000 # Without /v1.
group_port: 51216 # The port over which training sends it new weights.
concurrency: 256 # Requests in flight during task=eval.
