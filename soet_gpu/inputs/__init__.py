"""From what users type and save to checked points."""
