# The paper's PR: how likely the reference answer is after the thinking.
_target_: rredcot.credit.reward.Probability
form: log # log, product, or mean (RLPR's mean token probability)
