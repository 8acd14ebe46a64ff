"""One module an algorithm. Each takes a `Problem` and returns a `SearchResult`."""
