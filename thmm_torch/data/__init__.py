"""Files to tables, fixes to steps and exposure, tables to tensors."""
