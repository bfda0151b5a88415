"""What a fit gives back: its figures, its intervals and its words."""
