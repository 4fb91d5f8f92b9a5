# How each segment changes the likelihood of the reference answer and solution.
_target_: rredcot.credit.estimators.reference.Reference
answer_weight: 1.0 # 0 leaves the answer term out.
solution_weight: 1.0 # 0 leaves the solution term out, and with it most of the cost.
answer_mean: false # Average over the answer's tokens instead of summing.
solution_mean: false # Likewise. Summed, a long solution outweighs the answer.
space: log # log, probability (nearly 0 for a whole solution), or relative (to its highest).
joint: false # Score each solution with the answer after it: p(u*|s)·p(y*|s,u*).
max_solutions: null # Use at most this many of a row's solutions and peers.
peer_utility: 0.0 # Above 0, the group's other correct rollouts are solutions of this utility.
max_solution_tokens: null # Score only the start of each solution.
opening: "" # Text that stands for the thinking in R_0 and v_0; see reference_neutral.
