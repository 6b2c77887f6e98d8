"""The tile runner, and the threads, cluster and budget that it is made of."""
