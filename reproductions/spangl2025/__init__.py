"""The items of Spangl (2025)."""
