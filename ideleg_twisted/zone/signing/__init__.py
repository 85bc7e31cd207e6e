"""The signer, denial chains, keys and ZONEMD."""
