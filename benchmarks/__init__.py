"""Speed, memory and robustness, beside the peers: `python -m benchmarks`."""
