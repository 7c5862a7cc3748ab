"""`python -m rgpcm_jax` is the `rgpcm` command."""

from rgpcm_jax.cli.main import main

if __name__ == "__main__":
    main()
