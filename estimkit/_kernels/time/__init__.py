"""What happens between two rows: integration, its noise, and gaps of several steps."""
