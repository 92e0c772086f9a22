"""One module per experiment, and the loop that runs them. Private."""
