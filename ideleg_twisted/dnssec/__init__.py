"""Canonical order, denial proofs, signing and verifying."""
