"""`twistd ideleg-resolver`."""
