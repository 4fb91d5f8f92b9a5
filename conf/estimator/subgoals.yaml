# Ours: where the trace left the reference's path, from one pass with the reference in the prompt.
# Numbers are compared by value, but 1/2 is not 0.5. Algebra without numbers gets `doubt` alone.
_target_: rredcot.credit.estimators.subgoals.Subgoals
focus: 3.0 # How strongly δ gathers where the trace turns from the reference; 0 weighs all alike.
peers: true # A row without a solution takes the group's shortest other right rollout for one.
max_solution_tokens: 2048 # The hint holds only this much of a solution. All its numbers count.
hint: "In short:\n{solution}\nThe answer is {answer}.\n\nIn detail:\n" # Goes before the thinking.
withheld: false # A control that sees no reference: δ is the model's own doubt alone.
