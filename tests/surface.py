"""The public surface of the installed package: every name, and how it is called."""

import enum
import inspect

import rexpi_jax as rx
import rexpi_jax.diffrax


def members(cls):
    """What a class shows, apart from what Python gives to every tuple or enumeration."""
    names = {name for base in cls.__mro__ if base.__module__.startswith("rexpi_jax") for name in vars(base)}
    names |= set(getattr(cls, "__dataclass_fields__", ())) | set(getattr(cls, "__members__", ()))
    return sorted(name for name in names if name[0] != "_" or name in ("__call__", "__getitem__", "__len__"))


def public_names():
    """`diffrax` needs an extra, so the package does not list it."""
    return names_in(rx, "") | names_in(rexpi_jax.diffrax, "diffrax.")


def names_in(module, prefix):
    found = {}
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            found |= names_in(value, f"{name}.")
            continue
        found[prefix + name] = value
        if inspect.isclass(value):
            found |= {f"{prefix}{name}.{member}": getattr(value, member, None) for member in members(value)}
    return found


def describe(name, value):
    """With the value of a member of an enumeration, or with the arguments of a call. `*` precedes those that must be
    named, and `?` follows those that may be left out."""
    if isinstance(value, enum.Enum):
        return f"{name} = {value.value}"
    if not callable(value) or isinstance(value, enum.EnumMeta):
        return name
    parameters = inspect.signature(value).parameters.values()
    if any(parameter.name.startswith("_") for parameter in parameters):  # only the package can make one
        return name
    words = (
        "*" * (parameter.kind == parameter.KEYWORD_ONLY)
        + parameter.name
        + "?" * (parameter.default is not parameter.empty)
        for parameter in parameters
    )
    return f"{name}({' '.join(words)})"
