# The answer term alone, on the rollout's own final answer. The paper pairs it with sigma=softmax.
_target_: rredcot.credit.estimators.own_answer.OwnAnswer
answer_mean: false # Average over the answer's tokens instead of summing.
space: log # log or probability
