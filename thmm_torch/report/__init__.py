"""Words, plots and the HTML page."""
