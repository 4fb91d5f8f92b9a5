"""One module a task, each with `run(job)`. Only these see the whole config."""
