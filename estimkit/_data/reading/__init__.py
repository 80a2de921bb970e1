"""From what users pass, in any container, to rows and truths."""
