"""Authoritative answers and IDELEG referrals."""
