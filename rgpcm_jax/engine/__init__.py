"""Run many starts at once: batches, rounds, row chunks, threads and devices."""
