"""What is established about a problem before any backend runs."""
