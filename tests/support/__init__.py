"""Helpers and oracles that the tests share."""
