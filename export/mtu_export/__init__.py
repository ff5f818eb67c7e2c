"""Export MTU checkpoints and check the result. The interface is mtu-export and mtu-check."""
