"""Run many starts at once: batches, chunks of rows, threads and devices."""
