"""The workers: on this machine, in batch jobs, or already running."""
