"""mtu-check, which runs an exported model beside PyTorch."""
