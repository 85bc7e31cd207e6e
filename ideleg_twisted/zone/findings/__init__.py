"""What `ideleg check` finds wrong with a zone, a file for each subject."""
