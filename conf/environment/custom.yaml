# Your own tools: a function, a list of functions, or a class as TRL's environment_factory takes it.
# Other keys are passed to the class.
_target_: ??? # package.module.name
