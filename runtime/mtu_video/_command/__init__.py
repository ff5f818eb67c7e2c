"""The mtu-run command: its options, its inputs and its reports."""
