# One tool, which works out arithmetic expressions. It runs no code.
_target_: rredcot.environments.calculator.calculator
