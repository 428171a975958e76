"""From tokens to objects."""

import re
from pathlib import Path

from dss_flexbound.glm.model import GlmModel, Object
from dss_flexbound.glm.tokens import Place, Scanner, Token, unquoted

_HEADER = re.compile(r"(?:\w+\.)?(\w+)(?::(\d*))?")
_WITHOUT_NETWORK = (
    *("clock", "class", "schedule", "global", "script", "filter", "instance", "intrinsic"),
    *("extern", "import", "export", "link", "dump"),
)
_DEEPEST = 50


def parse(path: Path) -> GlmModel:
    return _Parser(path).read()


class _Parser:
    def __init__(self, path: Path) -> None:
        self._scanner = Scanner()
        self._tokens = self._scanner.scan(path)
        self._model = GlmModel(notes=self._scanner.notes)

    def read(self) -> GlmModel:
        model = self._model
        for word, place in self._tokens:
            if word == "object":
                self._object(place, depth=0)
            elif word == "module" or word in _WITHOUT_NETWORK:
                header, has_body = self._header(place)
                if word == "schedule":
                    model.schedules.update(header)
                if has_body and (word, header) == ("module", ["powerflow"]):
                    model.settings |= self._body(place, depth=0)[0]
                elif has_body:
                    self._skip_body(place)
            elif word != ";":
                raise place.error(
                    f"`{word[:40]}` begins no statement that can be converted. "
                    "Check the braces above, and that this is a GridLAB-D model."
                )
        for key, value in self._scanner.macros.items():
            if key.startswith("powerflow::"):
                model.settings[key.partition("::")[2]] = Token(value, place)
        return model

    def _next(self, start: Place) -> Token:
        token = next(self._tokens, None)
        if token is None:
            raise start.error("The file ends inside this statement. Add its `;` or `}`.")
        return token

    def _header(self, start: Place) -> tuple[list[str], bool]:
        words = []
        while (word := self._next(start).text) not in ("{", ";"):
            if word in ("object", "}"):
                raise start.error("This statement does not end. Add its `;` or `{`.")
            words.append(word)
        return words, word == "{"

    def _skip_body(self, start: Place) -> None:
        depth = 1
        while depth:
            depth += {"{": 1, "}": -1}.get(self._next(start).text, 0)

    def _object(self, place: Place, depth: int) -> Object:
        words, has_body = self._header(place)
        header = _HEADER.fullmatch("".join(words))
        if not (header and has_body):
            raise place.error("Cannot read this object. Write `object class {` or `class:id {`.")
        if depth > _DEEPEST:
            raise place.error("Objects are nested too deeply. Check for a missing `}` above.")
        model, (kind, number) = self._model, header.groups()
        label = f"{kind}:{number}" if number else f"{kind}:#{len(model.objects)}"
        item = Object(kind, label, place, model)
        model.objects.append(item)
        item.properties, children = self._body(place, depth)
        item.name = item.text("name", label)
        for key in {item.name, label}:
            model.index.setdefault(key, []).append(item)
        for child in children:
            child.properties.setdefault("parent", Token(item.name, child.place))
        return item

    def _body(self, start: Place, depth: int) -> tuple[dict[str, Token], list[Object]]:
        properties: dict[str, Token] = {}
        children = []
        while (key := self._next(start)).text != "}":
            if key.text == "object":
                children.append(self._object(key.place, depth + 1))
            elif key.text == "{":
                raise key.place.error("This `{` opens nothing. Remove it.")
            elif key.text != ";":
                properties[key.text] = Token(self._value(key, depth), key.place)
        return properties, children

    def _value(self, key: Token, depth: int) -> str:
        words: list[Token] = []
        while (word := self._next(key.place)).text != ";":
            if word.text == "object" and not words:
                return self._object(word.place, depth + 1).name
            # A value goes on in the next line only after a comma, as a recorder's list may.
            runs_on = words and word.place != words[-1].place and words[-1].text[-1] != ","
            if runs_on or word.text in ("{", "}"):
                raise key.place.error(f"`{key.text[:40]}` does not end. Add its `;`.")
            words.append(word)
        return " ".join(unquoted(word.text) for word in words)
