"""The two-pass step, the domain that it runs on, and the control of κ and τ."""
