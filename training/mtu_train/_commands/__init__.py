"""mtu-train and mtu-eval."""
