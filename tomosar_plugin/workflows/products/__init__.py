"""What is made from a cloud."""
