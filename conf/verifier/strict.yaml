# Ours: accepts an answer only if it has understood all of it.
_target_: rredcot.grading.grader.Grader
timeout: 5.0 # Seconds for one comparison, in rewards, evaluation and credit alike.
