"""What a run leaves behind: its folder and checkpoints, and the tables and exports that are made from them."""
