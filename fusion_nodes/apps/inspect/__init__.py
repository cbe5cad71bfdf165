"""Find out what a bag holds, and which parameters suit it."""
