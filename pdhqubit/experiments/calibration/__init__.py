"""The steps of the tune-up. Each is an experiment of its own."""
