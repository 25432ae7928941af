"""The problems, the other codes and the measurements that the benchmarks share."""
