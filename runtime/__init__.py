"""What knows nothing of models: kernel compilation and its cache, threads, the limits of the machine, errors."""
