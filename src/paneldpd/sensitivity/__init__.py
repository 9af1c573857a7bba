"""Rival analyses, and a verdict on each effect that stands only where they agree."""
