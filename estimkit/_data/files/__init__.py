"""Logs as people save them. pandas is imported only when one is read."""
