"""The results that the public functions return, with their summaries, reports and files."""
