"""Opens an SBML file, and refuses what a spec has no words for."""

from __future__ import annotations

import re
from pathlib import Path
from xml.parsers import expat

import libsbml

from compartml import limits
from compartml.errors import InputError
from compartml.exchange.sbml.draft import NAMESPACE, Refusal
from compartml.files.text import read_text
from compartml.model.definition import DAYS_PER_UNIT, SECONDS_PER_DAY

# These packages draw or label a model, and change no value.
_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")
# An error that mentions one of these is about a remark, and not about the model.
_REMARKS = ("annotation", "notes", "xhtml", "metaid", "sbo")
_SAVE_AGAIN = "save it again from the tool that made it, as SBML Level 2 or 3"
# A message of libsbml opens with the general rule, and ends with what it found in this file.
_MESSAGE_ENDING = 300
_FEATURES_LISTED = 8
# A month is given as anything from 30 to 31 days, and a year with or without leap days.
_SAME_UNIT = 0.02
# A larger power of ten could overflow a float.
_LARGEST_SCALE = 300


def read_document(path: Path) -> libsbml.SBMLDocument:
    # The text is decoded by now, so its declaration would only mislead.
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", read_text(path).text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    _check_xml(text, path)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        is_misread = error.isXML() or error.getCategory() == libsbml.LIBSBML_CAT_MATHML_CONSISTENCY
        if error.isFatal() or (error.isError() and (is_misread or _loses_content(error))):
            message = f"{path}, line {error.getLine()}: {error.getShortMessage()}"
            raise InputError(message, _SAVE_AGAIN)
    if document.getModel() is None:
        raise InputError(f"{path} holds no SBML model", _SAVE_AGAIN)
    return document


def _loses_content(error: libsbml.SBMLError) -> bool:
    """libsbml reads on past an element or an attribute that it cannot use."""
    about = f"{error.getShortMessage()} {error.getMessage()[-_MESSAGE_ENDING:]}".lower()
    is_remark = any(word in about for word in (*_REMARKS, *_HARMLESS_PACKAGES))
    return not is_remark and error.getPackage() in ("", "core")


def _check_xml(text: str, path: Path) -> None:
    """libsbml expands entities and recurses without limit, so it sees only plain XML."""
    parser, depth = expat.ParserCreate(), 0

    def enter(name: str, _: object) -> None:
        nonlocal depth
        depth += 1
        if depth == 1 and name.rpartition(":")[2] != "sbml":
            raise InputError(f"{path} is XML, but not SBML", _SAVE_AGAIN)
        if depth > limits.XML_NESTING:
            message = (
                f"{path}, line {parser.CurrentLineNumber}: nested over {limits.XML_NESTING} deep"
            )
            raise InputError(message, "name the inner parts of the formula with rules")

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse_doctype(*_: object) -> None:
        raise InputError(f"{path} has a DOCTYPE, which SBML does not", "remove that line")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        message = f"{path}, line {error.lineno}: this is not XML ({expat.ErrorString(error.code)})"
        raise InputError(message, f"check that the file is whole, or {_SAVE_AGAIN}") from None


def require_expressible(document: libsbml.SBMLDocument) -> None:
    """Refuses a model with features that a spec lacks, and names them."""
    model, found = document.getModel(), []
    if document.getLevel() < 2:
        found.append("SBML Level 1")
    packages = [document.getPlugin(at).getPackageName() for at in range(document.getNumPlugins())]
    packages += map(document.getUnknownPackagePrefix, range(document.getNumUnknownPackages()))
    if (parts := model.getPlugin("comp")) and not parts.getNumSubmodels():
        packages.remove("comp")
    found += [
        f"the package '{name}'"
        for name in packages
        if name not in _HARMLESS_PACKAGES and (name == "fbc" or document.getPackageRequired(name))
    ]
    found += [f"an algebraic rule (line {r.getLine()})" for r in model.rules if r.isAlgebraic()]
    for reaction in model.reactions:
        law = reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            found.append(f"the fast reaction '{reaction.getId()}'")
        elif law is None or not law.isSetMath():
            found.append(f"the reaction '{reaction.getId()}', which has no kinetic law")
    if found:
        listed = found[:_FEATURES_LISTED]
        if len(found) > len(listed):
            listed.append(f"and {len(found) - len(listed)} more")
        raise inexpressible("; ".join(listed))


def inexpressible(what: str) -> Refusal:
    hint = "a spec holds differential equations and events; rewrite that part, or use another tool"
    return Refusal(f"a spec cannot express {what}", hint)


def time_unit(model: libsbml.Model) -> tuple[str | None, str]:
    """The unit as a spec names it, or else None with words for what the file gives."""
    name = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(name)
    if definition is None:
        return ("seconds", "") if name == "second" else (None, "no unit of time")
    units = list(definition.getListOfUnits())
    if len(units) == 1 and units[0].isSecond() and units[0].getExponentAsDouble() == 1:
        seconds = units[0].getMultiplier() * 10.0 ** min(units[0].getScale(), _LARGEST_SCALE)
        for unit, days in DAYS_PER_UNIT.items():
            if abs(seconds / (SECONDS_PER_DAY * days) - 1) < _SAME_UNIT:
                return unit, ""
        return None, f"{seconds:g} seconds as the unit of time"
    return None, "a unit of time that is no duration"


def own_annotation(element: libsbml.SBase) -> dict[str, str]:
    """The attributes that an export put on a model, a reaction or a constraint."""
    annotation = element.getAnnotation()
    if not annotation:
        return {}
    attributes = {}
    for child in map(annotation.getChild, range(annotation.getNumChildren())):
        if child.getURI() == NAMESPACE:
            for at in range(child.getAttributesLength()):
                attributes[child.getAttrName(at)] = child.getAttrValue(at)
    return attributes
