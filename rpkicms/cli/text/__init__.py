"""Text for a person: verdicts, advice, summaries and progress, and how they are laid out."""
