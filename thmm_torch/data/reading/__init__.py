"""What stands behind `read_table`: file formats, the layout of a sheet, and the spellings of cells."""
