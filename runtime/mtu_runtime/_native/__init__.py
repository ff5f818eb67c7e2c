"""Python's way into runtime/cpp/common, the code that it shares with the C library."""
