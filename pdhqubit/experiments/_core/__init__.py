"""What every experiment is made of, and the one loop that runs them."""
