"""The `rgpcm` command."""
