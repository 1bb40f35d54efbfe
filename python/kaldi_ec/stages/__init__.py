"""One module for each command: a function that reads paths and writes an output directory."""
