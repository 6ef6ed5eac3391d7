"""The manifests against the schemas of Kubernetes and of the operator, and against each other."""

from importlib.metadata import distribution

import pytest
import yaml

import dist_escape
from tests.deploy.manifests import dockerfile, documents, only, pods, service
from tests.deploy.recipes import DEPLOY, ROOT

pytestmark = pytest.mark.deploy
# The first release in which podReplacementPolicy is on by default.
OLDEST_KUBERNETES = "1.29"
EVERY_POD = [
    pytest.param(labels, spec, id=f"{folder} {role}")
    for folder in ("plain", "operator")
    for role, (labels, spec) in pods(folder).items()
]


def closed(schema):
    """`schema`, refusing the unknown fields that the API server would silently drop."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {name: closed(inner) for name, inner in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    for part in ("items", "additionalProperties"):
        if isinstance(schema.get(part), dict):
            schema[part] = closed(schema[part])
    return schema


@pytest.fixture(scope="module")
def validate():
    import jsonschema
    import kubernetes_validate

    (file,) = [file for file in distribution("dask-kubernetes").files if file.match("crds/daskjob.yaml")]
    definition = yaml.safe_load(file.read_text())["spec"]
    (version,) = definition["versions"]
    operator_spec = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])

    def validate(document):
        if document["kind"] == "DaskJob":
            assert document["apiVersion"] == f"{definition['group']}/{version['name']}"
            jsonschema.Draft4Validator(operator_spec).validate(document["spec"])
            # The operator's schema leaves the metadata to Kubernetes, so that is checked on a core object.
            rest = {name: value for name, value in document.items() if name != "spec"}
            document = rest | {"apiVersion": "v1", "kind": "ConfigMap"}
        for release in (OLDEST_KUBERNETES, kubernetes_validate.utils.latest_version()):
            kubernetes_validate.validate(document, release, strict=True)

    return validate


@pytest.mark.parametrize(
    "document", documents("."), ids=lambda each: f"{each['kind']} {each['metadata']['name']}"
)
def test_valid(validate, document):
    validate(document)


@pytest.mark.parametrize(
    ("kind", "path", "field", "value", "message"),
    [
        ("Service", "spec.ports.0", "targetport", 8786, "'targetport' was unexpected"),
        ("NetworkPolicy", "spec", "policyTypes", "Ingress", "is not of type"),
        ("DaskJob", "metadata", "lables", {}, "'lables' was unexpected"),
        ("DaskJob", "spec.job.spec.containers.0.resources", "limit", {}, "'limit' was unexpected"),
        ("DaskJob", "spec.cluster.spec.worker", "replicas", "2", "is not of type 'integer'"),
    ],
)
def test_a_wrong_field_is_invalid(validate, kind, path, field, value, message):
    document = part = only(kind)
    for step in path.split("."):
        part = part[int(step) if step.isdigit() else step]
    part[field] = value
    with pytest.raises(Exception, match=message):
        validate(document)


@pytest.mark.parametrize(("labels", "spec"), EVERY_POD)
def test_every_pod_is_limited_and_fenced_in(labels, spec):
    (container,) = spec["containers"]
    assert container["image"] == f"dist-escape:{dist_escape.__version__}"
    assert set(container["resources"]["limits"]) == {"cpu", "memory"}
    assert container["securityContext"]["readOnlyRootFilesystem"] is True
    user = spec["securityContext"]
    assert user["runAsNonRoot"] and dockerfile("USER") == [f"{user['runAsUser']}:{user['runAsGroup']}"]
    policy = only("NetworkPolicy")["spec"]
    peers = policy["ingress"][0]["from"][0], policy["egress"][0]["to"][0]
    for selecting in (policy, *peers):
        assert selecting["podSelector"]["matchLabels"].items() <= labels.items()


@pytest.mark.parametrize("folder", ["plain", "operator"])
def test_the_service_leads_to_the_scheduler_alone(folder):
    _, spec = service(folder)
    selected = [
        role for role, (labels, _) in pods(folder).items() if spec["selector"].items() <= labels.items()
    ]
    assert selected == ["scheduler"]
    offered = pods(folder)["scheduler"][1]["containers"][0]["ports"]
    for port in spec["ports"]:
        assert {"name": port["targetPort"], "containerPort": port["port"]} in offered


def test_the_image_is_built_from_files_that_exist_and_are_not_ignored():
    sources = [word for line in dockerfile("COPY") if "--from" not in line for word in line.split()[:-1]]
    kept = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    assert sources
    for source in sources:
        assert (ROOT / source).exists() and f"!{source}" in kept
