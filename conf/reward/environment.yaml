# What the environment's `get_reward` says of each episode.
_target_: rredcot.grading.rewards.EnvironmentReward
