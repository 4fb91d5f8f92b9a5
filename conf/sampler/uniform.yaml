# Each prompt is rolled out from its start, and each group is trained on, as in GRPO.
_target_: rredcot.training.sampler.Sampler
pass_reward: null # The least reward of a right rollout. null goes by the verifier, or else by the group.
