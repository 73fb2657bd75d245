"""What joins training to evaluation."""
