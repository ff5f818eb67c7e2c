"""The application behind mtu-run. It has no public names; services use mtu_runtime."""
