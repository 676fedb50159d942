"""The numerical core. It knows nothing of files, plots, training or the command line."""
