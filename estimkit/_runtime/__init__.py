"""A filter joined to rows: engines, the start, passes and failures."""
