"""What a system is: families, and equations or reactions as text."""
