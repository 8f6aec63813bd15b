"""How many draws go in one batch."""

CACHE_ELEMENTS = 2**19  # of a chunk's largest tensor: 4 MB in float64, about a last-level cache
AMORTISING_CHUNK = 512  # draws over which Pyro's handlers cost less than leaving the cache does
MOST_ELEMENTS = 2**21
LARGEST_CHUNK = 65_536


def chunk_size_for(width: int) -> int:
    """The chunk size for a program whose largest tensor has `width` elements for each draw."""
    cached = min(LARGEST_CHUNK, CACHE_ELEMENTS // width)
    return max(1, cached, min(AMORTISING_CHUNK, MOST_ELEMENTS // width))
