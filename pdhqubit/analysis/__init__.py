"""Pure functions from stored data to results. Private."""
