"""What the public calls give back."""
