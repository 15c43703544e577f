"""One call of a finder: the request to the engine, its run, and the cuts on the sources found."""
