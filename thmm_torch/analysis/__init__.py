"""One analysis from end to end: its set-up, its run, its findings and their saved form."""
