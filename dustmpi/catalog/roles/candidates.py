"""The columns that could play a role, going by their headings: name, unit, UCD and description."""

import re
from dataclasses import dataclass, replace
from typing import Self

from dustmpi.catalog import usual_names as usual
from dustmpi.catalog.numbers import strings
from dustmpi.catalog.sheet import Heading, Sheet
from dustmpi.catalog.sources import ROLES, Source, Sources, column_flag, log, quantity_of
from dustmpi.catalog.unit_names import is_other_kind, is_unit, modulus_at_zero, scale, split_unit
from dustmpi.errors import DustError
from dustmpi.spelling import did_you_mean

_LISTED = 60  # columns that a message names


@dataclass(frozen=True)
class Label:
    """A heading taken apart. For `gaia.Dist_kpc`, the stem is `gaia.Dist` and the core is `Dist`."""

    heading: Heading
    unit: str  # the file's, or else the one in the name
    stem: str
    core: str
    affixes: tuple[str, str]  # what stands before and after the core
    unit_column: str = ""

    @classmethod
    def of(cls, heading: Heading) -> Self:
        stem, outer_unit = split_unit(heading.name)
        prefix = found[0] if (found := usual.PREFIX.match(stem)) else ""
        suffix = found[0] if (found := usual.SUFFIX.search(stem)) else ""
        core, inner_unit = split_unit(stem.removeprefix(prefix).removesuffix(suffix))
        return cls(heading, heading.unit or outer_unit or inner_unit, stem, core, (prefix, suffix))

    @property
    def name(self) -> str:
        return self.heading.name

    @property
    def key(self) -> str:
        return usual.key(self.core)

    @property
    def source(self) -> Source:
        frame = self.heading.frame if self.heading.frame.startswith(("fk", "icrs")) else ""
        return Source((self.name,), self.unit, unit_column=self.unit_column, frame=frame)

    def has_ucd(self, role: str, prefix: str = "") -> bool:
        return bool(re.fullmatch(prefix + usual.UCDS.get(role, "(?!)"), self.heading.ucd, re.IGNORECASE))

    def is_confirmed(self, role: str) -> bool:
        """Whether its unit or its UCD, and not only its name, is that of the role."""
        return self.has_ucd(role) or bool(self.unit and scale(self.unit, usual.UNITS[role]))

    def holds_modulus(self) -> bool:
        """Whether a column that is named or chosen as a distance is really a distance modulus."""
        if self.unit:
            return self.unit.lower() in ("mag", "mags") or modulus_at_zero(self.unit) is not None
        return (
            self.has_ucd("distance_modulus")
            or self.key in (*usual.NAMES["distance_modulus"], *usual.PERHAPS_MODULUS)
            or bool(re.match(r"(?i)[^,;(]*distance modulus", self.heading.description))
        )


class Candidates:
    """The search of one table's headings. `given` holds the roles that the user gave with --column."""

    def __init__(self, sheet: Sheet, column: dict[str, str]) -> None:
        self.labels = {heading.name: Label.of(heading) for heading in sheet.headings}
        for name in sheet.names:
            if owner := re.fullmatch(r"(?i)(.*?)[\W_]*units?", name):
                self._give_units(name, owner[1], set(strings(sheet.sample([name])[name])))
        self.passed_over: dict[str, str] = {}  # columns with a role's name, and why they cannot play it
        self._by_stem: dict[str, list[Label]] = {}
        self._by_core: dict[str, list[Label]] = {}
        for label in self.labels.values():
            self._by_stem.setdefault(usual.key(label.stem), []).append(label)
            self._by_core.setdefault(label.key, []).append(label)
        self.given = self._with_modulus({role: self._parse(role, text) for role, text in column.items()})

    @property
    def listing(self) -> str:
        """The end of a message about a role that no column plays."""
        names = list(self.labels)
        if names == [f"col{number + 1}" for number in range(len(names))]:
            return f"No header has a name for each of a row's {len(names)} cells, so they are col1, col2, …"
        reasons = "".join(f"'{name}' {reason}. " for name, reason in self.passed_over.items())
        more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
        return f"{reasons}The columns are: {', '.join(name[:40] for name in names[:_LISTED])}{more}."

    def has_key(self, key: str) -> bool:
        return key in self._by_core

    def named(self, role: str, *, all_forms: bool = False) -> list[Label]:
        """The columns with a usual name of the role.

        Those with a prefix or suffix may belong to another object. They count only if there are no others,
        or with `all_forms`.
        """
        keys = usual.NAMES[role]
        if role == "distance_modulus":
            keys = [*keys, *usual.PERHAPS_MODULUS, *usual.NAMES["distance"]]
        found: list[Label] = []
        for index in (self._by_stem, self._by_core):
            if all_forms or not found:
                labels = [label for key in keys for label in index.get(key, [])]
                found += [label for label in labels if label not in found and self._may_play(label, role)]
        return found

    def by_ucd(self, role: str, prefix: str = "") -> list[Label]:
        """The columns with the role's UCD: the main ones, if any is marked so."""
        labels = [label for label in self.labels.values() if label.has_ucd(role, prefix)]
        labels = [label for label in labels if prefix or not self._objection(label, role)]
        return [label for label in labels if "meta.main" in label.heading.ucd] or labels

    def preferred(self, role: str) -> list[Label]:
        """The candidates for a measured role that no other is preferred to."""
        labels = self.named(role)
        labels = [label for label in labels if label.core == role] or labels or self.by_ucd(role)
        beaten = {key for label in labels for key in usual.PREFERRED_TO.get(label.key, ())}
        return [label for label in labels if label.key not in beaten]

    def only(self, role: str, labels: list[Label]) -> Source | None:
        """The one column among `labels`, if any. To choose among several is for the user."""
        names = [label.name for label in labels]
        names += [f"{name}#2" for name in names if f"{name}#2" in self.labels]  # a repeated name
        if len(names) > 1:
            flags = " or ".join(column_flag(role, name) for name in dict.fromkeys(names))
            raise DustError(f"{len(set(names))} columns could be the {role}. Say {flags}.")
        return labels[0].source if labels else None

    def with_stem(self, stem: str) -> list[Label]:
        """The columns of this name in any case and punctuation. Exact ones lead, as e_Av and E_Av differ."""
        return sorted(self._by_stem.get(usual.key(stem), []), key=lambda label: label.stem != stem)

    def with_core(self, core: str) -> list[Label]:
        """Likewise, with any prefix or suffix."""
        return sorted(self._by_core.get(usual.key(core), []), key=lambda label: label.core != core)

    def warn_of_given(self) -> None:
        """Where a heading speaks against the role that the user gave its column."""
        for role, source in self.given.items():
            if role in usual.NAMES and (doubt := self._objection(self.labels[source.name], role, source)):
                log.warning("'%s' is used, as you chose, but it %s.", source.name, doubt)

    def _give_units(self, column: str, owner: str, cells: set[str]) -> None:
        """Let a column such as dist_unit, or SIMBAD's mesdistance.unit, speak for those of its kind."""
        units = [cell for cell in map(str.strip, cells) if is_unit(cell)]
        for role in ("distance", "parallax", "extinction", "x", "y", "z"):
            standard, keys = usual.UNITS[role], usual.NAMES[role]
            for name, label in self.labels.items() if any(scale(unit, standard) for unit in units) else ():
                if name == owner or (
                    label.key in keys and (name.startswith(owner) or usual.key(owner) in keys)
                ):
                    self.labels[name] = replace(label, unit=standard, unit_column=column)

    def _may_play(self, label: Label, role: str) -> bool:
        if label.key in usual.NAMES["distance"] and label.holds_modulus():
            return role == "distance_modulus" and label.key != "d"
        if role == "distance_modulus" and label.key not in usual.NAMES[role]:
            is_confirmed = label.has_ucd(role) or (label.core == "DM" and label.unit == "mag")
            return label.key in usual.PERHAPS_MODULUS and is_confirmed
        if label.key == "d" and not label.is_confirmed(role):
            return False
        if self._qualifies_another(label):
            return False
        if objection := self._objection(label, role):
            self.passed_over[label.name] = objection
        return not objection

    def _qualifies_another(self, label: Label) -> bool:
        """Whether it is an error or a limit: e_BV beside BV, or b_Rad beside Rad, which is not b in rad."""
        if re.match("e[A-Z]", label.name) and label.name[1:] in self.labels:  # eJ-K beside J-K
            return True
        mark, _, rest = usual.SUFFIX.sub("", label.name.removeprefix(label.affixes[0])).partition("_")
        if mark == "E":  # E_BV beside B-V may well be a reddening
            return rest in self.labels
        return mark in ("e", "b", "B", "l") and bool(rest and self.with_core(rest))

    def _objection(self, label: Label, role: str, given: Source | None = None) -> str:
        """What in its heading shows that a column is something else. A `given` one may have any unit."""
        heading = label.heading
        label = replace(label, unit="") if given else label
        if is_other_kind(label.unit, usual.UNITS[role]):
            return f"is in '{label.unit}', which cannot be converted to {usual.UNITS[role]}"
        if label.key in ("l", "b") and label.unit.startswith(("arc", "mas")):
            return f"is in '{label.unit}', as a size is"
        if role in ("ra", "dec") and label.unit.startswith("arc"):
            return f"is in '{label.unit}', as an offset is"
        if re.search(usual.CONTRARY_UCDS[role], heading.ucd, re.IGNORECASE):
            return f"has the UCD {heading.ucd}"
        if role == "extinction" and self._is_total(label):
            return (
                "is the total along the line of sight, as from SFD's map, and not what lies before the star"
            )
        if label.source.frame and role in ("ra", "dec", "x", "y", "z"):
            return ""
        is_contrary = re.search(
            usual.CONTRARY_DESCRIPTIONS.get(role, "(?!)"), heading.description, re.IGNORECASE
        )
        if is_contrary or usual.ERROR_DESCRIPTION.match(heading.description):
            return f'is described as "{heading.description[:80]}"'
        if role in ("ra", "dec") and re.search(r"B1[89]\d\d|1950|1900", label.name):
            return "is of an old equinox, and must first be converted to ICRS"
        if heading.frame and role in ("ra", "dec", "x", "y", "z"):
            return f"is in the frame {heading.frame}, and must first be converted to Galactic"
        return ""

    def _is_total(self, label: Label) -> bool:
        is_surveys = label.key == "ebv" and any(map(usual.SFD_COLUMNS.fullmatch, self._by_core))
        return is_surveys or bool(usual.TOTAL_COLUMN.match(f"{label.name} {label.heading.description}"))

    def _parse(self, role: str, text: str) -> Source:
        if role not in ROLES:
            raise DustError(f"--column has no role '{role}'. The roles are: {', '.join(ROLES)}.")
        # Names and units may hold colons and commas themselves.
        for cut in [len(text), *(colon.start() for colon in re.finditer(":", text))]:
            for wanted in [[text[:cut]]] + [text[:cut].split(",", 1)] * role.endswith("_error"):
                labels = [label for name in wanted if (label := self._meant_by(name))]
                if len(labels) == len(wanted):
                    unit = text[cut + 1 :]
                    names = tuple(label.name for label in labels)
                    source = replace(labels[0].source, names=names, chosen=True)
                    return replace(source, unit=unit, unit_chosen=True) if unit else source
        cure = did_you_mean(text.partition(":")[0], self.labels) or self.listing
        raise DustError(f"{column_flag(role, text)} names no column. {cure}")

    def _meant_by(self, name: str) -> Label | None:
        if name in self.labels:
            return self.labels[name]
        if (place := re.fullmatch(r"col([1-9]\d*)", name)) and "col1" in self.labels:  # by its place
            return next(iter(list(self.labels.values())[int(place[1]) - 1 :]), None)
        labels = self.with_stem(name)
        labels = [label for label in labels if label.stem == name] or labels
        return labels[0] if len(labels) == 1 else None

    def _with_modulus(self, given: Sources) -> Sources:
        """The roles, with a `distance` in magnitudes, and its errors, taken as the distance modulus."""
        distance = given.get("distance")
        if distance is None or "distance_modulus" in given:
            return given
        if not replace(self.labels[distance.name], unit=distance.unit).holds_modulus():
            return given
        return {
            role.replace("distance", "distance_modulus") if quantity_of(role) == "distance" else role: source
            for role, source in given.items()
        }
