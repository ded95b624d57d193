"""The items of Cipra and Romera (1991)."""
