# Each prompt is rolled out from its start, and each group is trained on, as in GRPO.
_target_: rredcot.training.sampler.Sampler
# The least reward of a right rollout. null goes by the verifier. Under a reward of your own and
# with no prefixes, a rollout is right if it beats its group's mean, or equals it and is above 0.
pass_reward: null
