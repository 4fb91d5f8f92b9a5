# The math-verify library with its defaults, as in the paper and most published tables.
_target_: rredcot.grading.math_verify.MathVerify
timeout: 5.0 # Seconds for one comparison, in rewards, evaluation and credit alike.
