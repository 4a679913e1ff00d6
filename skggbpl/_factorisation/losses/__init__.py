"""What is minimised: its value, and the problem that it sets each row of a factor."""
