# Your own function or class, called as TRL calls reward functions. Other keys are passed to it.
_target_: ??? # package.module.name
