"""The OpenAPI description of the routes under /api. Settings and formats come from the flags."""

from importlib.metadata import version
from typing import Any

import click

from ded_stream.files.results import SUFFIXES
from ded_stream.model.warnings import WARNING_CODES
from ded_stream.service import live_settings
from ded_stream.service.control import TOTALS

Schema = dict[str, Any]

_TEXT = {"type": "string"}
_INTEGER = {"type": "integer"}
_TIME = {"type": ["number", "string"], "description": "Seconds, or text with a unit: 100ms."}
_REFUSALS = {
    400: "A bad value. Nothing has changed.",
    401: "The service has a token, and the request lacks it.",
    403: "Another origin, a foreign host name, or a read-only service.",
    404: "There is no such stream or frame.",
    409: "The stream's run has ended.",
    413: "The request is too large.",
    503: "The service is starting or stopping, or ingest does not answer.",
}


def description() -> Schema:
    name = {"name": "name", "in": "path", "required": True, "schema": _TEXT}
    frame = _operation("getFrame", "The stream's latest frame.", _named("Frame"), 400, 404)
    frame["responses"]["200"]["content"] |= {"application/octet-stream": {}, "image/png": {}}
    formats = {"type": "string", "enum": ["json", *(suffix[1:] for suffix in SUFFIXES)]}
    frame["parameters"] = [
        _query("format", "JSON, or a result file.", formats | {"default": "json"}),
        _query("field_of_view", "Degrees, such as 30x20. Point clouds need it.", _TEXT),
    ]
    reset = _operation(
        "resetStream", "Forget the counts so far. The run goes on.", _named("Stream"), 404, 409, 413
    )
    change = _operation(
        "changeSettings", "Change settings, from the next frame.", _named("Settings"), 400, 413
    )
    change["requestBody"] = {"required": True, "content": _json(_named("Settings"))}
    streams = _operation("listStreams", "Every stream.", _list(_named("Stream")))
    settings = _operation("getSettings", "The settings that can change.", _named("Settings"))
    return {
        "openapi": "3.1.0",
        "info": {"title": "ded-stream", "version": version("ded-stream")},
        "security": [{}, {"token": []}],
        "paths": {
            "/api/streams": {"get": streams},
            "/api/streams/{name}/frame": {"parameters": [name], "get": frame},
            "/api/streams/{name}/reset": {"parameters": [name], "post": reset},
            "/api/settings": {"get": settings, "patch": change},
        },
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "schemas": _schemas(),
        },
    }


def _schemas() -> dict[str, Schema]:
    pair = _list(_INTEGER) | {"minItems": 2, "maxItems": 2}
    span = pair | {"description": "[first period, end period) of the window."}
    unix_time = {"type": ["number", "null"], "description": "The Unix time of the window's end."}
    warnings = _list(_object(code={"type": "string", "enum": WARNING_CODES}, message=_TEXT))
    image = _list(_list({"type": ["number", "null"]}))
    return {
        "Stream": _object(
            name=_TEXT,
            state={"type": "string", "enum": ["running", "idle", "ended"]},
            run=_or_null(_TEXT),
            span=_or_null(span),
            time_s=unix_time,
            warnings=warnings,
            totals=_object(**dict.fromkeys(TOTALS, _INTEGER)),
        ),
        "Frame": _object(
            stream=_TEXT,
            run=_TEXT,
            span=span,
            shape=pair,
            final={"type": "boolean"},
            period_s={"type": ["number", "null"]},
            time_s=unix_time,
            settings={"type": "object"},
            warnings=warnings,
            units={"type": "object", "additionalProperties": _TEXT},
            fields={"type": "object", "additionalProperties": image},
        ),
        "Settings": {
            "type": "object",
            "description": "Null stands for a setting's default.",
            "properties": {key: _setting(flag) for key, flag in live_settings.OPTIONS.items()},
            "additionalProperties": False,
        },
        "Error": _object(error=_TEXT),
    }


def _setting(flag: click.Option) -> Schema:
    schema: Schema
    if flag.is_flag:
        schema = {"type": "boolean"}
    elif isinstance(flag.type, click.IntRange):
        schema = {"type": "integer", "minimum": flag.type.min, "maximum": flag.type.max}
    elif flag.multiple:
        schema = _list({"anyOf": [_list(_TIME) | {"minItems": 2, "maxItems": 2}, _TEXT]})
    else:
        schema = _TIME if flag.name in live_settings.WINDOW_KEYS else _TEXT
    return _or_null(schema) | {"description": flag.help}


def _operation(name: str, summary: str, answer: Schema, *refusals: int) -> Schema:
    responses = {"200": {"description": summary, "content": _json(answer)}}
    for status in sorted({401, 403, 503, *refusals}):
        responses[str(status)] = {
            "description": _REFUSALS[status],
            "content": _json(_named("Error")),
        }
    return {"operationId": name, "summary": summary, "responses": responses}


def _query(name: str, meaning: str, schema: Schema) -> Schema:
    return {"name": name, "in": "query", "description": meaning, "schema": schema}


def _json(schema: Schema) -> Schema:
    return {"application/json": {"schema": schema}}


def _named(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def _object(**properties: Schema) -> Schema:
    return {"type": "object", "properties": properties, "required": list(properties)}


def _list(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def _or_null(schema: Schema) -> Schema:
    return {"anyOf": [schema, {"type": "null"}]}
