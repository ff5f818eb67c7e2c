"""The old name of CacheFile."""

from .._core.cache import CacheFile as Entry

__all__ = ["Entry"]
