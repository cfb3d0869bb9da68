"""The catalogue of rules, the faults that breach them, the policy that weighs those, and the limits."""
