# Ours: which of the reference's numbers the trace has come to. It needs no pass through the model.
_target_: rredcot.credit.estimators.numbers.Numbers
