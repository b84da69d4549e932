"""What is simulated: the validated description, and the files that it is read from."""
