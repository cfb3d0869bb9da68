"""The cases, one module for each group of rules. Each breaks one thing in an otherwise valid object."""
