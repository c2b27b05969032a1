"""The JSON Schema of plan files, for completion and hints in an editor. `check` has the last word."""

from typing import Any

from pydantic.json_schema import models_json_schema

from eisacq.cell import Cell
from eisacq.fields import Model
from eisacq.plan.calendar import Daily
from eisacq.plan.plan import SECTIONS
from eisacq.plan.steps import STEPS

Schema = dict[str, Any]
_VARIABLE = {"type": "string", "pattern": r"\$"}
_STEP_LIST = {"type": "array", "minItems": 1, "items": {"$ref": "#/$defs/step"}}
_SCALAR = {"type": ["string", "number", "boolean"]}


def _reference(model: type) -> Schema:
    return {"$ref": f"#/$defs/{model.__name__}"}


def _object(properties: Schema, *required: str) -> Schema:
    return {
        "type": "object",
        "properties": properties,
        "required": list(required),
        "additionalProperties": False,
    }


def _loops() -> list[Schema]:
    counter = {"as": {"type": "string"}, "steps": _STEP_LIST}
    values = {"type": "object", "additionalProperties": {"type": "array", "minItems": 1, "items": _SCALAR}}
    rows = {"type": "array", "minItems": 1, "items": {"type": "object", "additionalProperties": _SCALAR}}
    return [
        _object({"repeat": {"type": "integer", "minimum": 1}, **counter}, "repeat", "steps"),
        _object({"daily": _reference(Daily), **counter}, "daily", "steps"),
        _object({"for_each": {"anyOf": [values, rows]}, "steps": _STEP_LIST}, "for_each", "steps"),
    ]


def plan_schema() -> Schema:
    models: tuple[type[Model], ...] = (*STEPS.values(), *SECTIONS.values(), Cell, Daily)
    definitions = models_json_schema([(model, "validation") for model in models])[1]["$defs"]
    for definition in definitions.values():
        for field in definition.get("properties", {}).values():
            field.pop("default", None)  # they are in SI with no unit, which a plan may not write
    steps = []
    for kind, model in STEPS.items():
        fields = definitions[model.__name__]["properties"]
        fields.update({name: {"anyOf": [field, _VARIABLE]} for name, field in fields.items()})
        forms = [_reference(model), *([{"type": "string"}] if model.shorthand else [])]
        steps.append(_object({kind: {"description": model.__doc__, "anyOf": forms}}, kind))
    definitions["step"] = {"anyOf": [*steps, *_loops()]}
    fixture = definitions["SimulationSettings"]["properties"]["fixture"]
    definitions["SimulationSettings"]["properties"]["fixture"] = {"anyOf": [fixture, {"type": "string"}]}
    definitions["Cell"]["properties"].update(base={"type": "string"}, id=_SCALAR)
    del definitions["Cell"]["required"]
    top = {
        "name": _SCALAR,
        "description": {"type": "string"},
        "cell": {"anyOf": [{"type": "string"}, _reference(Cell)]},
        **{name: _reference(model) for name, model in SECTIONS.items()},
        "steps": _STEP_LIST,
    }
    header = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "eisacq plan"}
    return {**header, **_object(top, "cell", "steps"), "$defs": definitions}
