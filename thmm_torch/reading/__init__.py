"""Files to tables and back, and the order of their rows."""
