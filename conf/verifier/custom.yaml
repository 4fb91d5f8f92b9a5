# Your own subclass of rredcot.grading.verifier.BaseVerifier. Other keys are passed to it.
_target_: ??? # package.module.Name
