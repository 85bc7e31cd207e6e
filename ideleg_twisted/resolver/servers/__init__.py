"""Choosing and asking servers, judging their health, and reading their replies."""
