"""Run every experiment, or those named. The exit status is 1 if any check fails."""

from record import main

if __name__ == "__main__":
    main()
