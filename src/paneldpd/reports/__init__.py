"""One analysis as tables, figures and a page."""
