"""Who was seen when, their means, the laws of their counts, and drawing from those."""
