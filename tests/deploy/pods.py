"""A pod's container as a local process: its own command, environment, user and volumes, on a read-only root.

This environment stands in for the image's /opt/venv, and each pod gets a loopback address of its own.
"""

import re
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import dist_escape
from tests.deploy.host import Host
from tests.deploy.manifests import image_entrypoint, image_environment, only
from tests.deploy.recipes import DEPLOY

_SYSTEM = ["/usr", "/bin", "/lib", "/lib64", "/etc/ld.so.cache", "/etc/alternatives", "/sys"]


@dataclass(frozen=True)
class Node:
    host: Host
    folder: Path
    claims: dict[str, Path]
    secrets: dict[str, Path]
    services: dict[str, str]  # the address behind each name

    def command(self, spec, address):
        (container,) = spec["containers"]
        env, user = _environment(container, address), spec["securityContext"]
        args = [re.sub(r"\$\((\w+)\)", lambda name: env[name[1]], arg) for arg in container["args"]]
        identity = [f"--reuid={user['runAsUser']}", f"--regid={user['runAsGroup']}", "--clear-groups"]
        return self.host.command(
            *("bwrap", "--unshare-pid", "--proc", "/proc", "--dev", "/dev"),
            *("--perms", "1777", "--tmpfs", "/dev/shm"),
            *self._volumes(spec, address),
            *self._image(),
            *("--remount-ro", "/", "--chdir", "/tmp"),
            *("setpriv", *identity, "--no-new-privs"),
            *("env", "-i", *(f"{name}={value}" for name, value in env.items())),
            *image_entrypoint(),
            *args,
        )

    def _volumes(self, spec, address):
        volumes, group = (
            {volume["name"]: volume for volume in spec["volumes"]},
            spec["securityContext"]["fsGroup"],
        )
        for mount in spec["containers"][0]["volumeMounts"]:
            volume, folder = volumes[mount["name"]], self.folder / address / mount["name"]
            if "persistentVolumeClaim" in volume:
                folder = self.claims[volume["persistentVolumeClaim"]["claimName"]]
            elif "secret" in volume:
                shutil.copytree(self.secrets[volume["secret"]["secretName"]], folder)
                for file in folder.iterdir():
                    shutil.chown(file, group=group)
                    file.chmod(volume["secret"]["defaultMode"])
            else:
                folder.mkdir(parents=True)
            shutil.chown(folder, group=group)
            folder.chmod(0o2775)
            yield from ("--ro-bind" if mount.get("readOnly") else "--bind", folder, mount["mountPath"])

    def _image(self):
        hosts = self.folder / "hosts"
        hosts.write_text(
            "".join(f"{ip} {name}\n" for name, ip in (self.services | {"localhost": "127.0.0.1"}).items())
        )
        in_place = [*_SYSTEM, sys.base_prefix, sys.prefix, Path(dist_escape.__file__).parent]
        moved = [(hosts, "/etc/hosts"), (DEPLOY / "jobs", "/opt/jobs"), (sys.prefix, "/opt/venv")]
        for source, target in [*zip(in_place, in_place, strict=True), *moved]:
            # Left to itself, bwrap makes the parents private to root.
            for parent in reversed(Path(target).parents[:-1]):
                yield from ("--dir", parent)
            yield from ("--ro-bind-try", source, target)


def _environment(container, address):
    env, settings = image_environment(), only("ConfigMap")
    env["DASK_WORKER_NAME"] = f"deployment-at-{address}"  # from the operator
    for source in container["envFrom"]:
        assert source["configMapRef"]["name"] == settings["metadata"]["name"]
        env |= settings["data"]
    for variable in container["env"]:
        assert "value" in variable or variable["valueFrom"] == {"fieldRef": {"fieldPath": "status.podIP"}}
        env[variable["name"]] = variable.get("value", address)
    return env
