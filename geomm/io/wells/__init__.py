"""Files of wells: their tables, what the columns mean, and the wells that they make up."""
