"""Video in and out for mtu-run, changing the blur and nothing else."""
