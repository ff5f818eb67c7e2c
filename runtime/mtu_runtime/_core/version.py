"""The release. pyproject.toml and CMakeLists.txt name it too, and a test holds them together."""

__version__ = "0.1.0"
