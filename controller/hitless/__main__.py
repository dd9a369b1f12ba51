"""`python -m hitless`."""

from hitless.cli.main import main

if __name__ == "__main__":
    main()
