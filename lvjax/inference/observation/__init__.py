"""What is measured, and how measurements scatter."""
