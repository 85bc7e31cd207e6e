"""The chain of sources that turn a referral into a delegation."""
