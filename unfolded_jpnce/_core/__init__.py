"""Private tools that know nothing of radio: batching, checks, numerics and safe files."""
