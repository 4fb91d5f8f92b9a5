"""One module for each task, with `run(job)`."""
