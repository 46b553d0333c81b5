"""What all commands share: flags of their own, help, logging, and errors without a traceback."""

import io
import logging
import os
import re
import sys
from collections.abc import Callable, Sequence

from absl import flags

from kerasep.errors import Error, SettingError, not_installed, suggestion
from kerasep.host import files, quiet, user_modules

Action = Callable[[flags.FlagValues, list[str]], int | None]

_INTERRUPTED = 130
_MODEL_FLAGS = ("model", "init_from")


def run(name: str, usage: str, values: flags.FlagValues, action: Action, argv: Sequence[str] | None) -> int:
    """Parses `argv` into `values`, calls `action(values, positional arguments)`, and returns the exit status.

    A command that has a flag for a MODEL gets `--import_module` too.
    """
    if any(flag in values for flag in _MODEL_FLAGS):
        define_import_flag(values)
    arguments = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name need not be text in the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    if {"--help", "-h"} & set(arguments):
        print(_help(usage, values))
        return 0
    _log_to_stderr()
    try:
        with quiet.as_command():
            positional = _parse(name, values, arguments)
            _refuse_addresses(values)
            _import_modules(values)
            status = action(values, positional) or 0
        with files.naming("standard output"):
            sys.stdout.flush()
        return status
    except Error as error:
        print(f"kerasep {name}: {error}", file=sys.stderr)
    except ModuleNotFoundError as error:
        print(f"kerasep {name}: {not_installed(error)}", file=sys.stderr)
    except BrokenPipeError:
        pass
    except OSError as error:
        print(f"kerasep {name}: {error.filename or 'error'}: {error.strerror or error}.", file=sys.stderr)
    except KeyboardInterrupt:
        print(f"kerasep {name}: interrupted.", file=sys.stderr)
        return _INTERRUPTED
    return 1


def refuse_positional(arguments: Sequence[str]) -> None:
    """For commands that take flags only."""
    if arguments:
        raise SettingError(f"unexpected argument {arguments[0]!r}. This command takes flags only; see --help.")


def define_data_flags(values: flags.FlagValues) -> None:
    """The flags of every command that reads DATA."""
    flags.DEFINE_multi_string(
        "data_root", [], "A folder in which to look for a CSV's relative paths. Repeatable.", flag_values=values
    )
    flags.DEFINE_enum(
        "task", "clean", ["clean", "noisy", "reverb", "noisy_reverb"], "The condition to mix.", flag_values=values
    )


def define_import_flag(values: flags.FlagValues) -> None:
    """The flag of every command that opens a MODEL. `run` acts on it."""
    flags.DEFINE_multi_string(
        "import_module",
        [],
        "The name or path of a Python module that defines the model's own layers. It is run. Repeatable.",
        flag_values=values,
    )


def _import_modules(values: flags.FlagValues) -> None:
    if "import_module" in values:
        for name_or_path in values.import_module:
            with quiet.starting_tensorflow():
                user_modules.import_name_or_path(name_or_path)
        del values.import_module


def _parse(name: str, values: flags.FlagValues, arguments: list[str]) -> list[str]:
    values.set_gnu_getopt(True)
    try:
        return values([name, *map(_with_home, arguments)])[1:]
    except flags.UnrecognizedFlagError as error:
        hint = suggestion(f"--{error.flagname}", (f"--{known}" for known in values))
        raise SettingError(f"there is no flag --{error.flagname}.{hint or ' See --help.'}") from None
    except flags.Error as error:
        raise SettingError(f"{str(error).rstrip('.')}. See --help.") from None


def _refuse_addresses(values: flags.FlagValues) -> None:
    """As a path, s3://bucket would name a local folder called "s3:"."""
    for flag in ("output", "output_dir"):
        if flag in values and re.match(r"[a-zA-Z][\w+.-]+://", address := str(values[flag].value)):
            raise SettingError(f"--{flag}={address} is an address. Give a local path, and copy the result from there.")


def _with_home(argument: str) -> str:
    """A shell leaves the ~ of --flag=~/path as it is, which would name a folder called "~"."""
    flag, equals, value = argument.partition("=") if argument.startswith("--") else ("", "", argument)
    return flag + equals + os.path.expanduser(value)  # noqa: PTH111


def _help(usage: str, values: flags.FlagValues) -> str:
    lines = [usage.strip(), ""]
    for name in values:
        flag = values[name]
        default = "" if flag.default in (None, [], False) else f" (default: {flag.default})"
        text = (flag.help or "").split(";\n    repeat this option")[0]
        lines += [f"  --{name}", flags.text_wrap(text + default, length=100, indent="      ")]
    return "\n".join(lines).rstrip()


def _log_to_stderr() -> None:
    logger = logging.getLogger("kerasep")
    logger.handlers = [logging.StreamHandler(quiet.UnsilencedStderr())]
    logger.setLevel(logging.INFO)
    logger.propagate = False
