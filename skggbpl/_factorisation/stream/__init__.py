"""Learning from one batch of samples at a time, in a state whose size is fixed."""
