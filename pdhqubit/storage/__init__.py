"""QCoDeS runs, raw traces, export and files from elsewhere. Private."""
