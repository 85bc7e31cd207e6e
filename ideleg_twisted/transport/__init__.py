"""Listening and asking over UDP, TCP, TLS, HTTPS and QUIC."""
