"""What every command shares, and mtu-bench."""
