"""Describe what lvjax offers its users, and find where one description breaks an earlier one.

To record a release, run `python tests/surface.py > tests/releases/NAME.txt` on it.

A description has a section for each module, class, command and config table, and a line for each
member: its name, its arguments if it can be called, and after `->` the sections of what it gives.
A class that is not exported is found through annotations, and its section is named after one way to
get hold of it, such as `Fit.settings`. So such a class may move, or change its name.
"""

import ast
import collections
import functools
import inspect
import re
import sys
import tomllib
import typing
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import NamedTuple

import diffrax
import equinox as eqx
import pydantic
import typer

import lvjax as lv
from lvjax.cli.commands import app
from lvjax.cli.config import parse_config

PROTOCOLS = {"__array__", "__bool__", "__call__", "__float__", "__getitem__", "__iter__", "__len__"}
BASES = (Mapping, Sequence, ValueError, RuntimeError, eqx.Module, diffrax.AbstractAdaptiveSolver)
HELP_FLAGS = "help_option_names"
# Verbs that may return a subclass of what they declare.
WITH_SUBCLASSES = {"find_cycle"}
# Methods that cannot name what they give without a circle of imports, and a call of each.
UNANNOTATED = {"to_glv": lambda: lv.Logistic(r=1, k=1).to_glv()}

# The keys that each study requires. A table that a key accepts among other values shows only in a
# parsed config, so these hold one of each.
STUDIES = """
simulate = { x0 = 1, times = { start = 0, stop = 1, count = 2 } }
analyze = {}
bifurcate = { parameter = "k", range = [1, 2] }
hysteresis = { parameter = "k", range = [1, 2], x0 = 1, duration = 1 }
fit = { record = "hare-lynx" }
sweep = { x0 = 1, times = [0, 1], grid = { k = [1, 2] } }
"""
MODEL = """
family = "classic"
interventions = [
    { kind = "harvest", times = 1, fraction = 0.5 },
    { kind = "stocking", times = 1, amount = 1 },
    { kind = "dilution", times = 1, factor = 2 },
]
[parameters]
a = { kind = "fourier", mean = 1 }
b = { kind = "ramp", first = 1, last = 2, start = 0, end = 1 }
c = { kind = "pulses", base = 1, height = 1, times = 1, width = 1 }
d = { kind = "interpolated", times = [0, 1], values = [1, 2] }
e = { kind = "formula", text = "t" }
"""


def instances():
    """These look their attributes up when asked, so only an instance shows them."""
    return [
        lv.Fourier(mean=1, sin=1, cos=1, period=1),
        lv.Fourier(mean=1, sin=1, frequencies=1),
        lv.Ramp(first=1, last=2, start=0, end=1),
        lv.Pulses(base=1, height=1, times=1, width=1, period=3),
        lv.Interpolated(times=[0, 1], values=[1, 2], period=2),
        lv.TimeFunction(lambda t: t, jumps=[1], period=2),
        lv.Harvest("x", times=1, fraction=0.5),
        lv.Harvest("x", times=1, amount=1),
        lv.Stocking("x", times=1, amount=1),
        lv.Dilution(times=1, factor=2),
        lv.Noise(environmental=1, demographic=1, additive=1),
    ]


class Member(NamedTuple):
    """`arguments` are spelt as in a `def`, and are None for what cannot be called."""

    arguments: tuple[str, ...] | None = None
    gives: tuple[str, ...] = ()


def spell(name, default=inspect.Parameter.empty):
    if default is inspect.Parameter.empty:
        return name
    text = re.sub(r"<\S*?(\w+) object at \w+>", r"<\1>", repr(default))
    # Without the space, a comma in a default is not taken for the end of the argument.
    return f"{name}={text.replace(', ', ',')}"


def arguments_of(function, bound=False):
    spelt, kinds = [], inspect.Parameter
    for p in list(inspect.signature(function).parameters.values())[bound:]:
        if p.kind is kinds.KEYWORD_ONLY and not any(s.startswith("*") for s in spelt):
            spelt.append("*")
        if p.kind in (kinds.VAR_POSITIONAL, kinds.VAR_KEYWORD):
            spelt.append("*args" if p.kind is kinds.VAR_POSITIONAL else "**keywords")
        elif not p.name.startswith("_"):
            spelt.append(spell(p.name + "/" * (p.kind is kinds.POSITIONAL_ONLY), p.default))
    return tuple(spelt[:-1] if spelt[-1:] == ["*"] else spelt)


class Library:
    """The sections of `modules`, given by prefix, and of the classes that they lead to."""

    def __init__(self, package, modules, instances=()):
        self.package, self.instances = package, instances
        self.labels = {}
        for prefix, module in modules.items():
            for name in module.__all__:
                if inspect.isclass(value := getattr(module, name)):
                    self.labels.setdefault(value, prefix + name)
        self.exported = dict(self.labels)
        # Bases come first, as a subclass lists only what it adds.
        self.pending = collections.deque(sorted(self.labels, key=lambda cls: len(cls.__mro__)))
        self.sections = {
            f"module {prefix[:-1] or package}": dict(self.exports(module, prefix))
            for prefix, module in modules.items()
        }
        while self.pending:
            cls = self.pending.popleft()
            self.sections[self.labels[cls]] = dict(sorted(self.members(cls)))

    def ours(self, cls):
        return inspect.isclass(cls) and cls.__module__.split(".")[0] == self.package

    def exports(self, module, prefix):
        for name in sorted(module.__all__):
            value = getattr(module, name)
            if inspect.isclass(value):
                yield name, Member(arguments_of(value.__init__, bound=True), (self.labels[value],))
            elif callable(value):
                classes = self.returned(value)
                if name in WITH_SUBCLASSES:
                    classes += [s for c in classes for s in c.__subclasses__() if adds_to(s, c)]
                yield name, Member(arguments_of(value), self.reach(classes, f"{prefix}{name}()"))
            else:
                yield name if inspect.ismodule(value) else spell(name, value), Member()

    def members(self, cls):
        route, found = self.labels[cls], {}
        # From the base down, so that what a subclass says holds.
        for owner in filter(self.ours, reversed(cls.__mro__)):
            found |= dict.fromkeys(assigned_attributes(owner), (None, []))
            for name, value in vars(owner).items():
                if name in PROTOCOLS or not name.startswith("_"):
                    found[name] = self.attribute(owner, value)
            for name, annotation in inspect.get_annotations(owner).items():
                found[name] = None, self.classes_in(annotation, owner)
        for instance in self.instances:
            if type(instance) is cls:
                names = [n for n in inspect.signature(cls.__init__).parameters if n not in found]
                found |= {name: (None, []) for name in names if hasattr(instance, name)}
        for name, (arguments, classes) in found.items():
            if name in PROTOCOLS or not name.startswith("_"):
                step = (
                    "[]" if name == "__getitem__" else f".{name}" + "()" * (arguments is not None)
                )
                yield name, Member(arguments, self.reach(classes, route + step))
        for base, label in ({base: base.__name__ for base in BASES} | self.exported).items():
            if base is not cls and issubclass(cls, base):
                yield f"is a {label}", Member()
        if issubclass(cls, tuple):
            yield "unpacks as " + " ".join(cls._fields), Member()

    def attribute(self, owner, value):
        """The arguments of something in the body of a class, and the classes that it gives."""
        if isinstance(value, property | functools.cached_property):
            return None, self.returned(getattr(value, "fget", None) or value.func, owner)
        # Equinox wraps each method.
        function = getattr(value, "method", None) or getattr(value, "__func__", value)
        if not inspect.isfunction(inspect.unwrap(function)):
            return None, []
        classes = self.returned(function, owner)
        if not classes and function.__name__ in UNANNOTATED:
            classes = [type(UNANNOTATED[function.__name__]())]
        return arguments_of(function, bound=not isinstance(value, staticmethod)), classes

    def returned(self, function, owner=None):
        return self.classes_in(inspect.signature(function).return_annotation, owner or function)

    def classes_in(self, annotation, owner):
        if annotation is typing.Self:
            return [owner]
        if isinstance(text := getattr(annotation, "__forward_arg__", annotation), str):
            known = {cls.__name__: cls for cls in reversed(self.labels)}
            known |= vars(sys.modules[owner.__module__])
            inner = [known.get(word) for word in re.findall(r"(?<![\w.])\w+", text)]
            inner = [part for part in inner if not isinstance(part, str)]
        elif self.ours(annotation):
            return [annotation]
        else:
            is_literal = typing.get_origin(annotation) is typing.Literal
            inner = () if is_literal else typing.get_args(annotation)
        return [cls for part in inner for cls in self.classes_in(part, owner)]

    def reach(self, classes, route):
        """The labels of `classes`. Those that are new are named after `route`, and described."""
        for cls in classes:
            if cls not in self.labels:
                taken = route in self.labels.values()
                self.labels[cls] = f"{route} as {cls.__name__}" if taken else route
                self.pending.append(cls)
        return tuple(dict.fromkeys(self.labels[cls] for cls in classes))


def adds_to(subclass, base):
    names = {*dir(subclass), *inspect.get_annotations(subclass)} - set(dir(base))
    return any(not name.startswith("_") for name in names)


def assigned_attributes(cls):
    """The attributes that the methods of a class set on `self`."""
    return [
        node.attr
        for definition in class_definitions(sys.modules[cls.__module__]).get(cls.__name__, ())
        for node in ast.walk(definition)
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and getattr(node.value, "id", None) == "self"
    ]


@functools.cache
def class_definitions(module):
    body = ast.parse(inspect.getsource(module)).body
    return {node.name: node.body for node in body if isinstance(node, ast.ClassDef)}


def commands(app):
    """Each command as a function, of which the flags are the keywords."""
    group, members = typer.main.get_command(app), {}
    for name, command in {"": group, **group.commands}.items():
        operands, flags = [], []
        for p in command.params:
            default = p.default.as_posix() if isinstance(p.default, PurePath) else p.default
            default = inspect.Parameter.empty if p.required else default
            if p.param_type_name == "argument":
                operands.append(spell(p.metavar or p.name, default))
            else:
                value = "" if p.is_flag else " VALUE..." if p.multiple else " VALUE"
                flags += [spell(flag + value, default) for flag in [*p.opts, *p.secondary_opts]]
        flags += [spell(flag, False) for flag in command.context_settings.get(HELP_FLAGS, ())]
        members[f"lvjax {name}".strip()] = Member((*operands, "*", *flags))
    return members


def tables(place, table, parsed=None):
    """A config table, and those inside it, as functions of which the keys are the keywords."""
    keys = [
        key if field.is_required() else spell(key, field.get_default(call_default_factory=True))
        for key, field in table.model_fields.items()
    ]
    keys = [re.sub(r"=[A-Z]\w+\(.*", "={}", key) for key in keys]
    yield place, Member(("*", *keys))
    for key, field in table.model_fields.items():
        inner = f"{place}.{key}".removeprefix(f"study {key}.").removeprefix("study ")
        value = getattr(parsed, key, None)
        values = list(value.values()) if isinstance(value, dict) else value
        values = values if isinstance(values, list) else [values]
        given = [v for v in values if isinstance(v, pydantic.BaseModel)]
        for v in given:
            yield from tables(f"{inner} {getattr(v, 'kind', '')}".strip(), type(v), v)
        for declared in () if given else tables_in(field.annotation):
            yield from tables(inner, declared)


def tables_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        return [annotation]
    return [table for part in typing.get_args(annotation) for table in tables_in(part)]


def configs():
    sections = {}
    for study, keys in tomllib.loads(STUDIES).items():
        parsed = parse_config({"study": study, "model": tomllib.loads(MODEL), study: keys})
        for place, member in tables(f"study {study}", type(parsed), parsed):
            sections[place.replace(f"{study}.model", "model")] = member
    return sections


def describe():
    """The sections of the lvjax that is imported."""
    modules = {"": lv, "plot.": lv.plot, "theory.": lv.theory, "priors.": lv.priors}
    library = Library("lvjax", modules, instances())
    return library.sections | {"all commands": commands(app), "all config tables": configs()}


def inherited(sections, members):
    """The members of those bases of a class that have sections themselves."""
    bases = [sections.get(name.removeprefix("is a "), {}) for name in members if "is a " in name]
    return {name: member for base in bases for name, member in base.items()}


def dumps(sections):
    lines = []
    for label, members in sections.items():
        lines.append(f"\n[{label}]")
        common = inherited(sections, members)
        for name, member in members.items():
            if common.get(name) != member:
                call = "" if member.arguments is None else f"({', '.join(member.arguments)})"
                lines.append(name + call + " -> " * bool(member.gives) + " | ".join(member.gives))
    return "\n".join(lines).lstrip() + "\n"


def loads(text):
    sections = {}
    for block in text.strip().split("\n\n"):
        label, *lines = block.splitlines()
        members = {}
        for line in lines:
            head, _, gives = line.partition(" -> ")
            name, called, arguments = head.partition("(")
            arguments = tuple(filter(None, arguments[:-1].split(", "))) if called else None
            members[name] = Member(arguments, tuple(filter(None, gives.split(" | "))))
        sections[label[1:-1]] = inherited(sections, members) | members
    return sections


def read_arguments(arguments):
    """The names that go by position, those that go by keyword, and the default of each or None."""
    positional, keywords, defaults = [], [], {}
    by_position = True
    for argument in arguments:
        name, _, default = argument.partition("=")
        if name.startswith("*"):
            by_position = False
            continue
        positional += [name.rstrip("/")] * by_position
        keywords += [name] * (not name.endswith("/"))
        defaults[name.rstrip("/")] = default or None
    return positional, keywords, defaults


def broken_calls(old, new):
    """How a call with the `old` arguments could fail with the `new`, or mean something else."""
    old_order, old_keywords, old_defaults = read_arguments(old)
    new_order, new_keywords, new_defaults = read_arguments(new)
    for name in {"*args", "**keywords"} & set(old) - set(new):
        yield f"{name} is gone"
    for name, default in old_defaults.items():
        if name not in new_defaults:
            yield f"the argument {name} is gone"
        elif name in old_order and new_order[old_order.index(name) :][:1] != [name]:
            yield f"{name} has lost its position"
        elif name in old_keywords and name not in new_keywords:
            yield f"{name} is no longer a keyword"
        elif default is not None and new_defaults[name] != default:
            yield f"the default of {name} was {default}, and is {new_defaults[name] or 'gone'}"
    for name, default in new_defaults.items():
        if default is None and name not in old_defaults:
            yield f"the new argument {name} is required"


def breaks(old, new):
    """A line for each thing that the description `old` offered, and `new` does not."""
    roots = [label for label in old if label.startswith(("module ", "all "))]
    pending, found = [(label, label) for label in roots], []
    # The list grows as members lead to further pairs of sections.
    for old_label, new_label in pending:
        for name, was in old[old_label].items():
            place, now = f"{old_label}: {name}", new.get(new_label, {}).get(name)
            if now is None:
                found.append(f"{place} is gone")
                continue
            if (was.arguments is None) != (now.arguments is None):
                found.append(f"{place} has changed between an attribute and a function")
            elif was.arguments is not None:
                found += [f"{place}: {how}" for how in broken_calls(was.arguments, now.arguments)]
            if was.gives and not now.gives:
                found.append(f"{place} is no longer annotated with the class that it gives")
            for given in was.gives if now.gives else ():
                nearest = min(now.gives, key=lambda label: len(old[given].keys() - new[label]))
                if (given, nearest) not in pending:
                    pending.append((given, nearest))
    return list(dict.fromkeys(found))


if __name__ == "__main__":
    sys.stdout.write(dumps(describe()))
