"""One run from its configuration to its store: checks, the initial field, the loop and restarts."""
