"""Who was seen when, their means, the distributions of their counts, and drawing from those."""
