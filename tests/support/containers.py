"""The compose file on Podman, in a network namespace and a storage folder of its own. It needs root.

No image is pulled. One minimal Debian system, with its Python, PostgreSQL and HAProxy, stands in for all three images.
"""

import json
import os
import re
import shutil
from contextlib import ExitStack
from pathlib import Path

import yaml

from tests.support import namespaces
from tests.support.namespaces import Network
from tests.support.processes import ROOT, background, run, wait_for

COMPOSE = os.environ.get("DOCKER_COMPOSE")
ARE_POSSIBLE = bool(COMPOSE and shutil.which("podman") and shutil.which("mmdebstrap") and namespaces.ARE_POSSIBLE)
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]

_PACKAGES = "python3,python3-venv,python-is-python3,ca-certificates,passwd,postgresql,haproxy"
_CONFIGURATION = """
[containers]
default_ulimits = ["nofile=8192:8192", "nproc=8192:8192"]
log_driver = "k8s-file"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
tmp_dir = "{0}/tmp"
[network]
network_backend = "netavark"
network_config_dir = "{0}/networks"
"""
_STORAGE = '[storage]\ndriver = "overlay"\ngraphroot = "{0}/storage"\nrunroot = "{0}/run"\n'
_AS_POSTGRES = (
    "PATH=$(echo /usr/lib/postgresql/*/bin):$PATH; export PGDATA=/var/lib/postgresql/data; "
    "chown postgres $PGDATA /var/run/postgresql; chmod 700 $PGDATA; "
    "[ -e $PGDATA/PG_VERSION ] || runuser -u postgres -- initdb --auth=trust; exec setpriv --reuid postgres postgres"
)


def _checked(*command, **options):
    result = run(*command, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


class Containers:
    def __init__(self, folder):
        self.folder, self._stack = Path(folder), ExitStack()
        self._env = {"DOCKER_HOST": f"unix://{folder}/podman.sock"}
        for name, text in (("CONTAINERS_CONF", _CONFIGURATION), ("CONTAINERS_STORAGE_CONF", _STORAGE)):
            (path := self.folder / name).write_text(text.format(folder))
            self._env[name] = str(path)

    def podman(self, *words):
        return _checked("podman", *words, env=self._env)

    def compose(self, *words):
        return _checked(COMPOSE, *words, env=self._env, cwd=ROOT, timeout=600)

    def _build(self):
        base = self.folder / "base.tar"
        release = re.search(r"VERSION_CODENAME=(\w+)", Path("/etc/os-release").read_text())[1]
        _checked("mmdebstrap", "--variant=minbase", f"--include={_PACKAGES}", release, base)
        python = re.search(r"FROM (\S+)", (ROOT / "Dockerfile").read_text())[1]
        self.podman("import", "--change=ENV PATH=/usr/sbin:/usr/bin", base, f"docker.io/library/{python}")
        for service, command in (
            ("postgres", ["sh", "-c", _AS_POSTGRES]),
            ("gateway", ["haproxy", "-W", "-db", "-f", "/usr/local/etc/haproxy/haproxy.cfg"]),
        ):
            (recipe := self.folder / service).mkdir()
            (recipe / "Dockerfile").write_text(f"FROM {python}\nCMD {json.dumps(command)}\n")
            self.podman("build", "--pull=never", "--tag", f"docker.io/library/{SERVICES[service]['image']}", recipe)
        # pip trusts in the build what it trusts here.
        authorities = os.environ.get("PIP_CERT")
        trust = [f"--volume={authorities}:/etc/pip.pem:ro", f"--volume={self.folder}/pip.conf:/etc/pip.conf:ro"]
        (self.folder / "pip.conf").write_text("[global]\ncert = /etc/pip.pem\n")
        tags = [f"--tag=docker.io/library/schatten-{name}" for name, one in SERVICES.items() if "build" in one]
        self.podman("build", "--isolation=chroot", "--pull=never", *trust * bool(authorities), *tags, ROOT)

    def __enter__(self):
        with self._stack as stack:
            stack.callback(run, "podman", "system", "reset", "--force", env=self._env)
            self._build()
            self.network = stack.enter_context(Network())
            with self.network.entered():
                service = "podman", "system", "service", "--time=0", self._env["DOCKER_HOST"]
                stack.enter_context(background(*service, folder=self.folder, env=self._env))
            wait_for((self.folder / "podman.sock").exists)
            stack.callback(self.down)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def up(self, *services):
        self.compose("up", "--detach", "--no-build", "--pull=never", *services)

    def down(self):
        self.compose("--profile=*", "down", "--volumes", "--timeout=0")

    def ids(self, service):
        return self.compose("ps", "--quiet", service).split()

    def is_healthy(self, container):
        """Run its health check, which Podman does by itself only under systemd."""
        return run("podman", "healthcheck", "run", container, env=self._env).returncode == 0
