# 1 for a final answer that the run's verifier accepts, else 0.
_target_: rredcot.grading.rewards.Verifier
