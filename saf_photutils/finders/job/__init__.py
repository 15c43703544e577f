"""One call in the engine's terms: its request, its run, and the cuts on the sources found."""
