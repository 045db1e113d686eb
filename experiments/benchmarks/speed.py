"""Every benchmark of ensembles, large communities and sweeps. It runs unchanged on a GPU."""

import communities
import ensemble
import scale

if __name__ == "__main__":
    for benchmark in (ensemble, communities, scale):
        benchmark.main([])
        print()
