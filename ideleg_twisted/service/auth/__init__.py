"""`twistd ideleg-auth`."""
