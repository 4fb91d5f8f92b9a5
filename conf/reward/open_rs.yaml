# open-rs: a format reward plus a cosine length reward.
_target_: rredcot.grading.rewards.OpenRs
max_length: ${trainer.max_completion_length} # Tokens at which the cosine ends.
format_weight: 1.0 # For thinking that is opened and closed once.
cosine_weight: 2.0 # For the verdict, scaled by length.
correct: [1.0, 0.5] # The cosine reward of a right answer, at length 0 and at max_length.
wrong: [-0.5, 0.0] # That of a wrong one.
