"""Finds and reads gin files, and explains the mistakes in them."""

import contextlib
import inspect
import io
import os
import re
import tokenize
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import gin
import keras
from gin import config as gin_config

from kerasep import data, layers, losses
from kerasep.config import operative, optimizers, schedules
from kerasep.config.private_gin import PrivateGin
from kerasep.config.training import Training
from kerasep.earlier import runs as earlier_runs
from kerasep.errors import Error, SettingError, first_line, suggestion
from kerasep.host import files, user_modules

_PACKAGE = Path(__file__).resolve().parent.parent
GIN_FOLDER = _PACKAGE / "gin_files" if (_PACKAGE / "gin_files").is_dir() else _PACKAGE.parent / "gin"
_INCLUDE = re.compile(r"^\s*include\s.*", re.MULTILINE)
_IMPORT = re.compile(r"^[ \t]*(?:import[ \t]+([\w.]+)|from[ \t]+([\w.]+)[ \t]+import[ \t]+(\w+))", re.MULTILINE)
_READ_BY_KERASEP = ("MODEL", "NUM_SOURCES", "SOURCE_NAMES")
_CALLBACKS = ("CSVLogger", "EarlyStopping", "LearningRateScheduler", "ModelCheckpoint", "ReduceLROnPlateau")


def samples(milliseconds: float, sample_rate: int) -> int:
    """A duration in samples, so that gin files can give windows in milliseconds."""
    return round(milliseconds * sample_rate / 1000)


def _is_concrete(target: object) -> bool:
    return isinstance(target, type) and not inspect.isabstract(target)


class Config:
    """Parsed gin files and bindings, from which objects are built on demand."""

    def __init__(
        self, gin_files: files.PathLike | Sequence[files.PathLike], bindings: Sequence[str], extra: Sequence[Any] = ()
    ) -> None:
        self._names = [str(gin_files)] if isinstance(gin_files, str | os.PathLike) else [str(f) for f in gin_files]
        bindings = [bindings] if isinstance(bindings, str) else list(bindings)
        self._reading: list[Path] = []
        self._texts = list(bindings)
        public = [getattr(package, name) for package in (layers, losses) for name in package.__all__]
        classes = [target for target in (*public, *extra) if _is_concrete(target)]
        settings: list[Any] = [data.Mixing, Training, samples, *optimizers.ALL, *schedules.ALL]
        fallbacks = [getattr(keras.callbacks, name) for name in _CALLBACKS]
        fallbacks += [getattr(data.transforms, name) for name in data.transforms.__all__ if name != "Scene"]
        self._gin = PrivateGin([*classes, *settings], fallbacks, self._open, lambda name: bool(self._find(name)))
        for name in self._names:
            with self._explaining(name):
                gin.parse_config_file(name, print_includes_and_imports=False)
        for binding in bindings:
            with self._explaining(f"the binding {binding!r}"):
                self._import_modules(binding, None)
                gin.parse_config(binding)
        self._check_macros()

    def __str__(self) -> str:
        return ", ".join(self._names)

    def macro(self, name: str) -> Any:
        """Builds the value of `NAME = ...`, or gives None if there is none."""
        with self._explaining(str(self)):
            if (name, "gin.macro") not in gin_config._CONFIG:
                return None
            return gin_config.ConfigurableReference(f"{name}/gin.macro", True).scoped_configurable_fn()

    def has_macro(self, name: str) -> bool:
        with self._gin.active():
            return (name, "gin.macro") in gin_config._CONFIG

    def bind(self, name: str, value: Any) -> None:
        """Records a value from a flag or from the data, so that the operative config repeats the run."""
        with self._gin.active():
            key = gin_config.ParsedBindingKey.parse(name)
            gin_config._OPERATIVE_CONFIG.setdefault(key.config_key, {})[key.arg_name] = value

    def set_default(self, name: str, value: Any) -> bool:
        """Binds a setting unless the recipe does, and says whether it did."""
        with self._gin.active():
            key = gin_config.ParsedBindingKey.parse(name)
            bound = (values for (_, owner), values in gin_config._CONFIG.items() if owner == key.complete_selector)
            if any(key.arg_name in values for values in bound):
                return False
            gin.bind_parameter(name, value)
            return True

    def value_of(self, name: str) -> Any:
        """What `Owner.setting` is bound to, unbuilt, or else its default."""
        with self._gin.active():
            key = gin_config.ParsedBindingKey.parse(name)
            return gin_config._CONFIG.get(key.config_key, {}).get(key.arg_name, self.default_of(name, None))

    def refer_if_bound(self, name: str, target: str) -> None:
        """Binds a setting to `@target()`, if any of that one's own settings is bound."""
        with self._gin.active():
            if any(operative.short_name(selector) == target for _, selector in gin_config._CONFIG):
                gin.parse_config(f"{name} = @{target}()")

    def default_of(self, name: str, otherwise: Any) -> Any:
        """The value of `Owner.setting` where nothing binds it."""
        owner, _, setting = name.rpartition(".")
        default = self._gin.defaults(operative.short_name(owner)).get(setting, otherwise)
        return None if default is inspect.Parameter.empty else default

    def unused(self, bindings: Sequence[str]) -> list[str]:
        """The classes and functions that these bindings set, and that have not been built."""
        with self._gin.active():
            built = {operative.short_name(selector) for _, selector in gin_config._OPERATIVE_CONFIG}
        statements = operative.bindings_in("\n".join(bindings))
        return sorted({operative.short_name(each.selector) for each in statements if each.arg_name} - built)

    def training(self) -> Training:
        with self._explaining(str(self)):
            return gin.get_configurable("kerasep.Training")()

    def building(self) -> contextlib.AbstractContextManager[None]:
        """The context in which to call a reference that was bound without brackets."""
        return self._explaining(str(self))

    def operative(self) -> str:
        """The bindings of all that has been built, with defaults filled in."""
        with self._gin.active():
            return gin.operative_config_str()

    def _find(self, name: str) -> Path:
        """Looks beside the including file, in the working folder, and among the packaged files."""
        folders = [Path(), GIN_FOLDER, GIN_FOLDER.parent]
        if self._reading:
            packaged = self._reading[-1].is_relative_to(GIN_FOLDER)
            folders = [GIN_FOLDER] if packaged else [self._reading[-1].parent, *folders]
        spelt = name.replace("\\", "/")
        for candidate in (folder / each for folder in folders for each in (name, spelt, spelt.removeprefix("gin/"))):
            if candidate.is_file():
                if candidate.resolve() in self._reading:
                    raise SettingError(f"{candidate}: includes itself.")
                return candidate.resolve()
        known = [path.relative_to(GIN_FOLDER).as_posix() for path in GIN_FOLDER.rglob("*.gin")]
        where = f"{self._reading[-1]}: includes {name!r}, but" if self._reading else f"{name}:"
        raise SettingError(f"{where} there is no such gin file.{suggestion(name, known)}")

    @contextlib.contextmanager
    def _open(self, name: str) -> Iterator[io.StringIO]:
        path = self._find(name)
        content = earlier_runs.without_retired_settings(files.read_text(path))
        # gin would read the backslashes of a Windows path as escapes.
        self._texts.append(_INCLUDE.sub(lambda line: re.sub(r"\\+", "/", line[0]), content))
        self._import_modules(self._texts[-1], path)
        text = io.StringIO(self._texts[-1])
        text.name = str(path)
        self._reading.append(path)
        try:
            yield text
        finally:
            self._reading.pop()

    def _import_modules(self, text: str, path: Path | None) -> None:
        """Imports what a file or a binding names before gin does, which would look on Python's path alone."""
        for statement in _IMPORT.finditer(text):
            name = ".".join(filter(None, statement.groups()))
            if not name.startswith("__gin__."):
                line = text.count("\n", 0, statement.start()) + 1
                asker = f"{path}, line {line}" if path else f"the binding {text!r}"
                with self._gin.importing():
                    user_modules.import_beside(name, path.parent if path else Path.cwd(), asker)

    def _check_macros(self) -> None:
        code = re.sub(r"""#.*|"[^"\n]*"|'[^'\n]*'""", "", "\n".join(self._texts))
        used = set(re.findall(r"%([\w./]+)", code))
        with self._gin.active():
            defined = {scope for scope, selector in gin_config._CONFIG if selector == "gin.macro"}
            constants = {name for name in used if gin_config._CONSTANTS.matching_selectors(name)}
        known = used | set(_READ_BY_KERASEP)
        for name in sorted(used - defined - constants):
            raise SettingError(f"{self}: %{name} has no value.{suggestion(name, defined)}")
        for name in sorted(defined - known):
            by_argument = {argument: owner for owner, names in self._gin.parameters.items() for argument in names}
            argument_hint = (
                f" Write it as Name.{name}, as in {by_argument[name]}.{name}." if name in by_argument else ""
            )
            raise SettingError(f"{self}: nothing reads {name}.{suggestion(name, known) or argument_hint}")

    @contextlib.contextmanager
    def _explaining(self, origin: str) -> Iterator[None]:
        try:
            with self._gin.active():
                yield
        except Error as error:
            # gin and Keras append their own call stacks to the message.
            raise SettingError(first_line(error)) from None
        except (ValueError, TypeError, SyntaxError, ImportError, KeyError, tokenize.TokenError) as error:
            raise SettingError(self._explanation(error, origin)) from None

    def _explanation(self, error: Exception, origin: str) -> str:
        text = str(error)
        if isinstance(error, SyntaxError):
            place = f"{error.filename}, line {error.lineno}" if error.filename else origin
            return f"{place}: cannot be parsed: {error.msg.splitlines()[0].rstrip('.')}. Text values need quotes."
        if place_found := re.search(r'In file "(.+?)", line (\d+)', text):
            origin = f"{place_found[1]}, line {place_found[2]}"
        if unknown := re.search(r"No configurable matching (?:reference )?'@?([\w./]+)", text):
            name = re.split(r"[./]", unknown[1])[-1]
            return f"{origin}: there is nothing called {name!r}.{suggestion(name, self._gin.names())}"
        if unknown := re.search(r"Configurable '([\w./]+)' doesn't have a parameter named '(\w+)'", text):
            name = re.split(r"[./]", unknown[1])[-1]
            known = self._gin.parameters.get(name, {})
            hint = suggestion(unknown[2], known) or f" It has {', '.join(known)}."
            return f"{origin}: {name} has no setting {unknown[2]!r}.{hint}"
        return f"{origin}: {first_line(error)}"
