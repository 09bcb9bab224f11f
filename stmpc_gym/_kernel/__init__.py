"""All compiled code. Pointers and packed records stay in here, and `simulation` is the one caller."""
