"""The run protocol, its folder, checkpoints, ranks and results."""
