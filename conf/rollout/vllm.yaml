# vLLM in the trainer's process, on the same devices.
_target_: rredcot.rollout.backends.Vllm
memory_share: null # Of each GPU. null is 0.3 beside the model that is trained or scored, and 0.9 in task=eval.
tensor_parallel: 1 # GPUs that share one copy of the model.
sleep: true # On a GPU, give the memory back during the update.
engine: {} # More arguments of vllm.LLM, such as {dtype: float32}.
