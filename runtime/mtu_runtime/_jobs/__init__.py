"""Jobs that can be resumed, batched and spread over workers. Private to mtu-run."""
