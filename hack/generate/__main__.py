"""Usage: python -m hack.generate [--check]"""

import json
import sys
from pathlib import Path

import yaml

from hack.generate import crds, grafana, kustomize, reasons, reference, values
from treadle.api.names import VERSION
from treadle.api.openapi import SPECS, resource_schema, to_json_schema

ROOT = Path(__file__).parents[2]
HEADER = "# Made by `make generate` from the models in operator/treadle/api. Do not edit.\n"


class _PlainDumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


def _yaml(document: object) -> str:
    return yaml.dump(document, Dumper=_PlainDumper, sort_keys=False, width=110, allow_unicode=True)


def files() -> dict[str, str]:
    made = {"charts/treadle/values.schema.json": json.dumps(values.schema(), indent=2) + "\n"}
    for crd in crds.definitions():
        plural = crd["spec"]["names"]["plural"]
        made[f"crds/{plural}.yaml"] = HEADER + _yaml(crd)
        # As templates they are upgraded, which those in a chart's crds/ folder never are.
        kept = {**crd, "metadata": {**crd["metadata"], "annotations": {"helm.sh/resource-policy": "keep"}}}
        template = "{{- if .Values.crds.install }}\n" + HEADER + _yaml(kept) + "{{- end }}\n"
        made[f"charts/treadle/templates/crd-{plural}.yaml"] = template
    made["charts/treadle/files/grafana.json"] = json.dumps(grafana.dashboard(), indent=2) + "\n"
    made |= kustomize.files()
    for kind in SPECS:
        schema = {"$schema": "http://json-schema.org/draft-07/schema#", "title": kind} | to_json_schema(
            resource_schema(kind)
        )
        made[f"deploy/schemas/{kind.lower()}_{VERSION}.json"] = json.dumps(schema, indent=2) + "\n"
    made["docs/reference/api.md"] = reference.page()
    made["docs/reference/reasons.md"] = reasons.page()
    return made


def main() -> None:
    stale = {
        name: text
        for name, text in files().items()
        if not (ROOT / name).exists() or (ROOT / name).read_text() != text
    }
    if "--check" in sys.argv and stale:
        sys.exit(f"Out of date: {', '.join(stale)}. Run `make generate`.")
    for name, text in stale.items():
        (ROOT / name).write_text(text)
        print(f"wrote {name}")


main()
