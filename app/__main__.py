"""Where the `rtbmi` command starts."""

from rtbmi.ctrl_c import ending_promptly


def _command_line() -> None:
    from rtbmi import cli  # only once Ctrl-C is provided for

    cli.main()


def main() -> None:
    ending_promptly(_command_line)


if __name__ == "__main__":
    main()
