# Does credit find the labelled first error? For rows with `steps` and `first_error`.
_target_: rredcot.analysis.errors.Errors
others: {} # Name → a method to measure beside the run's, such as {_target_: rredcot.Method}.
rules: {} # Name → a σ rule to try on every δ, beside each method's own.
