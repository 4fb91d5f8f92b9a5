# Your own tools: a function, a list of functions, or a class as TRL's environment_factory takes it.
# Other keys are passed to the class. A tool may be async: a turn's plain tools run first and its
# async ones together, and the replies stand in the order of the calls.
_target_: ??? # package.module.name
