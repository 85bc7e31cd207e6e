"""Authoritative answers, IDELEG referrals and zone transfers."""
