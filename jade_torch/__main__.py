"""`python -m jade_torch` is the `jade` command."""

from jade_torch.cli import main

if __name__ == "__main__":
    main()
