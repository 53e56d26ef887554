"""The `rtbmi` command starts here."""

from rtbmi.audit.interrupts import if_interrupted
from rtbmi.ctrl_c import ending_promptly


def _command_line() -> None:
    # These are slow to import, so they wait until Ctrl-C is being handled.
    from rtbmi import cli
    from rtbmi.sources.machine.status_line import show_status
    from rtbmi.sources.machine.system import write_utf_8

    write_utf_8()
    with if_interrupted(lambda: show_status("")):
        cli.main()


def main() -> None:
    ending_promptly(_command_line)


if __name__ == "__main__":
    main()
