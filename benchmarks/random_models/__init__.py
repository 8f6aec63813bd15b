"""Models from a grammar, judged by oracles that need no answer."""
