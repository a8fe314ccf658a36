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


def arguments(value):
    """Each as `name`, `name=default` or `*name`, with a `*` before those that must be named."""
    signature = inspect.signature(value)
    plain = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    words = [str(parameter) for parameter in plain]
    named = [i for i, parameter in enumerate(plain) if parameter.kind == parameter.KEYWORD_ONLY]
    return [*words[: named[0]], "*", *words[named[0] :]] if named else words


def describe(name, value):
    if isinstance(value, enum.Enum):
        return f"{name} = {value.value}"
    is_private_class = inspect.isclass(value) and value.__name__.startswith("_")
    if callable(value) and not isinstance(value, enum.EnumMeta) and not is_private_class:
        words = arguments(value)
        if not any(word.startswith("_") for word in words):  # or else only the package can make one
            return f"{name}({'; '.join(words)})"
    return name
