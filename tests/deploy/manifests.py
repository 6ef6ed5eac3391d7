"""The files of deploy/kubernetes, and the Dockerfile that they assume."""

import json
import re

import yaml

from tests.deploy.recipes import DEPLOY

KUBERNETES = DEPLOY / "kubernetes"


def documents(*folders):
    files = [file for folder in folders for file in sorted((KUBERNETES / folder).rglob("*.yaml"))]
    return [document for file in files for document in yaml.safe_load_all(file.read_text())]


def only(kind, folder="."):
    (found,) = [document for document in documents(folder) if document["kind"] == kind]
    return found


def pods(folder):
    """The labels and the spec of each kind of pod, by its role or, for a plain job, by its name."""
    if folder == "operator":
        job = only("DaskJob")
        cluster, labels = job["spec"]["cluster"]["spec"], job["metadata"]["labels"]
        parts = {
            "scheduler": cluster["scheduler"],
            "worker": cluster["worker"],
            "factorize": job["spec"]["job"],
        }
        # The operator adds these two labels to those of the DaskJob.
        labels = labels | {"dask.org/cluster-name": job["metadata"]["name"]}
        return {role: (labels | {"dask.org/component": role}, part["spec"]) for role, part in parts.items()}
    templates = {
        document["metadata"]["name"].removeprefix("dist-escape-"): document["spec"]["template"]
        for document in documents(folder)
        if "template" in document["spec"]
    }
    return {role: (template["metadata"]["labels"], template["spec"]) for role, template in templates.items()}


def service(folder):
    """The name and the spec of the scheduler's Service."""
    if folder == "operator":
        job = only("DaskJob")
        return f"{job['metadata']['name']}-scheduler", job["spec"]["cluster"]["spec"]["scheduler"]["service"]
    found = only("Service")
    return found["metadata"]["name"], found["spec"]


def dockerfile(instruction):
    """The rest of each line that starts with `instruction`."""
    return re.findall(rf"^{instruction} (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)


def image_environment():
    return dict(pair.split("=", 1) for line in dockerfile("ENV") for pair in line.split())


def image_entrypoint():
    return json.loads(*dockerfile("ENTRYPOINT"))
