"""DNSSEC validation: anchors, the chain of trust, and signatures."""
