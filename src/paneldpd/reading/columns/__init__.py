"""What a column's name and values say about its role."""
