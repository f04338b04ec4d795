"""Finding a better model: a greedy search over a few sound ones, each scored by a quick fit that compiles nothing."""
