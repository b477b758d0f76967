"""`python -m pfcflow.run`: the same as `pfcflow run`."""

from pfcflow.cli import main

if __name__ == "__main__":
    main(only="run")
