# Does credit find the labelled first error? For rows with `steps` and `first_error`.
#
# The measures in results.csv, where a row with `minus` is a paired difference:
#   found             how often the first wrong step has the lowest δ
#   rank              the share of the sound steps before it that have a higher δ
#   blame             its share of Σ|σ| at A = −1
#   reversed          the share of sound traces whose thinking gets a negative total at A = 1
#   max_token_weight  a trace's largest token weight; `tokens` and `seconds` are its cost
# The controls use no reference. `longest` blames the longest step, `surprisal` the one whose digits
# surprise the model most, and `surprisal with symbols` counts all mathematics.
_target_: rredcot.analysis.errors.Errors
others: {} # Name → a method to measure beside the run's, such as {_target_: rredcot.Method}.
rules: {} # Name → a σ rule to try on every δ, beside each method's own.
