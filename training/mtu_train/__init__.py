"""Make and score MTU weights. The interface is mtu-train and mtu-eval."""
