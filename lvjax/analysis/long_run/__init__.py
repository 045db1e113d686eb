"""Where trajectories end up, and what they do on average."""
