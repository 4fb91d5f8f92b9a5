# DAPO's soft penalty on length, to add to another reward: 'reward=[verifier,overlong]'.
_target_: rredcot.grading.rewards.Overlong
max_length: ${trainer.max_completion_length} # Tokens at which the penalty reaches −1.
share: 0.2 # It starts from 0 this share before that. DAPO's is 4,096 of 20,480 tokens.
