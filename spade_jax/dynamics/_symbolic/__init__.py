"""A fitted field as formulas."""
