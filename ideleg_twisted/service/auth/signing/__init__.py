"""`--sign-keys`: the main process signs, and the workers are given each change."""
