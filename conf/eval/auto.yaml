# With no benchmark named, task=eval uses `dataset`, and training evaluates only on generated
# problems, which come with a held-out split.
_target_: rredcot.evaluation.evaluate.Evaluation
benchmarks: {} # Name → dataset.
limit: null # Use only the first N questions of each.
# For each question: the k of avg@k. A validation set is evaluated often, so where it is the only
# benchmark, this default becomes 1.
samples: 4
k: null # A list of k for pass@k and maj@k; null is [1, samples].
max_tokens: ${trainer.max_completion_length} # The limit on a completion.
sampling: # The model's own, unless set here.
  temperature: ${model.sampling.temperature}
  top_p: ${model.sampling.top_p}
  top_k: ${model.sampling.top_k}
greedy: false # Also score one greedy completion for each question; in training, before and after.
before: true # Whether training evaluates the model that it starts from.
every: 0 # Training steps between evaluations, or below 1 a share of all; 0 is only before and after.
curve: null # Makes those evaluations cheap: one sample each of this many questions, of the largest benchmark.
extraction: strict # lenient also takes the last number, as many published scores do.
# auto goes by what training does: your own reward, the data set's own judge, or else the verifier,
# which also grades the named maths benchmarks. `verifier` puts that before your reward wherever
# rows have answers. `reward` always takes the run's whole reward.
by: auto
pass_reward: 1.0 # The reward from which a sample counts as right.
max_ungraded: 0.05 # Stop if a larger share of a benchmark's samples meets a grader's timeout or error.
verifiers: [] # Also report the accuracy by these, of strict and math_verify, beside the run's own.
