"""`--control`: the socket behind `ideleg control`, and its commands."""
