"""The Python side of runtime/cpp/common, which the C library shares."""
