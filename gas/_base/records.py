"""The link between the package's internal records and the objects that users hold.

Inside the package a result is a *record*: a frozen dataclass with ordinary attribute names, such as
`SubspaceRecord`. Records are passed around, computed on and stored. Users get a *wrapper* instead,
such as `Subspace`, which shows only the documented fields and methods, so a record can change
without changing the public interface.

Call `wrap` where a result is handed to the user, and `unwrap` where the user hands one in. No other
module reads the private attribute of a wrapper from outside its class.
"""

from collections.abc import Callable
from inspect import get_annotations
from typing import Any, Generic, Protocol, TypeVar

Record = TypeVar("Record", covariant=True)
Class = TypeVar("Class", bound=type)

_WRAPPER_CLASSES: dict[type, type] = {}  # by the class of the record


class HasRecord(Protocol[Record]):
    """A public object with an internal counterpart: a `Wrapper`, a `Model` or a `Study`."""

    @property
    def _record(self) -> Record: ...


class Wrapper(Generic[Record]):
    """The base of the public result classes, which are read-only.

    A subclass declares its public fields by annotations. Each has the name of a field of the
    record, and holds the same value, wrapped if that value is itself a record.
    """

    _record: Record

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError(f"a {type(self).__name__} is read-only, so {name} cannot be changed")

    __delattr__ = __setattr__


def wrapper_of(record_class: type) -> Callable[[Class], Class]:
    """Declare that `wrap` presents records of this class as the decorated class."""

    def register(wrapper_class: Class) -> Class:
        _WRAPPER_CLASSES[record_class] = wrapper_class
        return wrapper_class

    return register


def wrap(record: Any) -> Any:
    """Return the public object for a record.

    A record that occurs in several of its fields gets one wrapper, so that
    ``result.surrogate.subspace is result.subspace``.
    """
    wrappers: dict[int, Any] = {}  # by the id of the record

    def public(value: Any) -> Any:
        wrapper_class = _WRAPPER_CLASSES.get(type(value))
        if wrapper_class is None:
            return value
        if id(value) not in wrappers:
            wrapper = wrappers[id(value)] = wrapper_class()
            fields = {name: public(getattr(value, name)) for name in get_annotations(wrapper_class)}
            vars(wrapper).update(fields, _record=value)
        return wrappers[id(value)]

    return public(record)


def unwrap(public: HasRecord[Record]) -> Record:
    """Return the internal counterpart of a public object, whose type the caller has checked."""
    return public._record  # noqa: SLF001
