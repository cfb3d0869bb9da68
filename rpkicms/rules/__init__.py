"""The catalogue of rules, their violations, the policy that says which of those reject, and the limits."""
