"""The manifests' own container commands, unchanged, as local processes."""

import copy
import sys
from pathlib import Path

import dask
import pytest

import dist_escape as de
from tests.deploy.host import private_host
from tests.deploy.manifests import only, pods, service
from tests.deploy.pods import Node
from tests.deploy.recipes import assert_plain_lines
from tests.faults.helpers import ratings_frame

pytestmark = pytest.mark.deploy
SCHEDULER, WORKERS, JOBS = "127.0.1.1", ["127.0.2.1", "127.0.2.2"], ["127.0.3.1", "127.0.3.2", "127.0.3.3"]


@pytest.fixture
def host():
    with private_host() as host:
        yield host


@pytest.fixture
def run_pod(host, start, work, tls, tmp_path_factory, folder):
    node = Node(
        host,
        tmp_path_factory.mktemp("node"),
        claims={only("PersistentVolumeClaim")["metadata"]["name"]: work.folder},
        secrets={"dist-escape-tls": Path(tls["DASK_CONFIG"]).parent},
        services={service(folder)[0]: SCHEDULER},
    )
    return lambda spec, address: start(*node.command(spec, address))


def with_args(spec, *args):
    spec = copy.deepcopy(spec)
    spec["containers"][0]["args"] = list(args)
    return spec


def readiness(host, spec):
    (container,) = spec["containers"]
    probe = container["readinessProbe"]["httpGet"]
    (port,) = [each["containerPort"] for each in container["ports"] if each["name"] == probe["port"]]
    script = (
        f"from http.client import HTTPConnection; probe = HTTPConnection({SCHEDULER!r}, {port}); "
        f"probe.request('GET', {probe['path']!r}); print(probe.getresponse().status)"
    )
    return int(host.run(sys.executable, "-c", script))


def retire_one_worker(host, spec):
    """As the operator does to scale down. It then deletes the deployment of the name that it gets."""
    (port,) = [each["port"] for each in spec["ports"] if each["name"] == "http-dashboard"]
    script = (
        f"import http.client, json; call = http.client.HTTPConnection({SCHEDULER!r}, {port}); "
        "call.request('POST', '/api/v1/retire_workers', json.dumps({'n': 1})); "
        "print(*(worker['name'] for worker in json.load(call.getresponse()).values()))"
    )
    return host.run(sys.executable, "-c", script).strip()


@pytest.mark.parametrize("folder", ["plain", "operator"])
def test_the_jobs_wait_for_their_cluster_and_finish(host, run_pod, work, folder):
    specs = {role: spec for role, (_, spec) in pods(folder).items()}
    # In the worst order: Kubernetes and the operator start all pods at once.
    job = run_pod(specs["factorize"], JOBS[0])
    job.wait_until(lambda: "connecting to tls://" in job.log, "it looks for the scheduler")
    run_pod(specs["worker"], WORKERS[0])
    scheduler = run_pod(specs["scheduler"], SCHEDULER)
    scheduler.wait_until(lambda: "Register worker" in scheduler.log, "one worker has joined")
    job.wait_until(lambda: "waiting for 2 worker(s)" in job.log, "it has connected")
    assert "reading" not in job.log
    run_pod(specs["worker"], WORKERS[1])

    (result,) = job.finish().results()
    assert_plain_lines(job.log)
    with dask.config.set(scheduler="threads"):
        train, test = de.ingest(ratings_frame()).split(0.1)
        assert result["rmse"] == pytest.approx(
            de.MatrixFactorization().fit(train).evaluate(test)["rmse"], rel=1e-2
        )
        assert result["rmse"] == pytest.approx(
            de.load(work.folder / "factorize" / "model").evaluate(test)["rmse"]
        )

    assert readiness(host, specs["scheduler"]) == 200

    if folder == "operator":
        assert retire_one_worker(host, service(folder)[1]) in {f"deployment-at-{each}" for each in WORKERS}

    if "regress" in specs:
        (result,) = run_pod(specs["regress"], JOBS[1]).finish().results()
        work.check_regression(result, de.MCPRegressorCV(random_state=0))
        (work.folder / "table.csv").unlink()
        # The status at which the Job gives up.
        run_pod(specs["regress"], JOBS[2]).finish(2)


@pytest.mark.parametrize("folder", ["plain"])
def test_these_processes_are_as_confined_as_a_pod(run_pod, folder):
    script = "id -u; for place in / /opt/venv /tls /tmp /data; do test -w $place && echo $place; done"
    job = run_pod(with_args(pods(folder)["factorize"][1], "sh", "-c", script), JOBS[0]).finish()
    assert job.output.split() == ["10001", "/tmp", "/data"]
