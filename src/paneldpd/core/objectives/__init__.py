"""What is minimised. Each module opens with its objective in plain NumPy, to which tests hold the fast code."""
