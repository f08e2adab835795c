"""One file per command. Its `main` takes the parsed arguments and the time at which the program began."""
