"""Where work runs: on threads, and on the workers that hold the chunks of a Dask array."""
