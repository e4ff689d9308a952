import re
import secrets
import shutil
import socket

import yaml

from tests.deployment.site import CONF, Container, has_sales, image, store_sales
from tests.support.cluster import wait_until
from tests.support.needs import need_programs
from yamafs.gateway import https

FOLDER = CONF / "kubernetes"
FILES = yaml.safe_load((FOLDER / "kustomization.yaml").read_text())["resources"]
OBJECTS = {
    (one["kind"], one["metadata"]["name"]): one["spec"]
    for file in FILES
    for one in yaml.safe_load_all((FOLDER / file).read_text())
}


class Pod(Container):
    def __init__(self, site, workload, name, machine):
        pod = workload["template"]["spec"]
        (self.spec,) = pod["containers"]
        command, env = image(self.spec["image"])
        fields, own = {"metadata.name": name, "spec.nodeName": machine}, {}

        def expand(text):
            return re.sub(r"\$\((\w+)\)", lambda match: own[match[1]], text)

        for one in self.spec["env"]:
            own[one["name"]] = (
                expand(one["value"]) if "value" in one else fields[one["valueFrom"]["fieldRef"]["fieldPath"]]
            )
        claims = [claim["metadata"] for claim in workload.get("volumeClaimTemplates", [])]
        volumes = {
            one["name"]: one["secret"]["secretName"] if "secret" in one else f"{one['name']}-{name}"
            for one in (*claims, *pod.get("volumes", []))
        }
        mounts = {one["mountPath"]: site.volume(volumes[one["name"]]) for one in self.spec["volumeMounts"]}
        super().__init__(site, name, list(map(expand, self.spec.get("command", command))), env | own, mounts)
        if service := workload.get("serviceName"):
            assert OBJECTS["Service", service]["selector"] == workload["template"]["metadata"]["labels"]
            site.publish(self, f"{name}.{service}")

    def passes_probes(self, **options):
        for probe in (self.spec[key] for key in self.spec if key.endswith("Probe")):
            if get := probe.get("httpGet"):
                url = f"{get.get('scheme', 'http')}://{self.host.address}:{get['port']}{get['path']}"
                self.http("GET", url, **options).raise_for_status()
            elif "exec" in probe:
                self.run(*probe["exec"]["command"])
            else:
                with self.host.entered():
                    socket.create_connection((self.host.address, probe["tcpSocket"]["port"])).close()
        return True


def pods(site, kind, name):
    workload = OBJECTS[kind, name]
    return [Pod(site, workload, f"{name}-{n}", f"machine{n}") for n in range(workload["replicas"])]


def roll_out(pods, **options):
    for pod in pods:
        pod.start()
    for pod in pods:
        wait_until(lambda pod=pod: pod.passes_probes(**options), f"{pod.name} to be ready")


def test_the_pods_make_a_system_that_outlives_its_active_daemon(site):
    need_programs("etcd")
    members, daemons, nodes = (
        pods(site, "StatefulSet", f"yamafs-{name}") for name in ("etcd", "daemon", "node")
    )
    gateways = pods(site, "Deployment", "yamafs-gateway")
    (site.volume("yamafs-secret") / "shared.secret").write_text(secrets.token_hex(32) + "\n")
    identity = https.issue({pod.host.address for pod in gateways})
    (certificate := site.volume("yamafs-gateway-tls") / "tls.crt").write_text(identity.certificate)
    certificate.with_name("tls.key").write_text(identity.key)

    roll_out([*daemons, *gateways, *members], verify=certificate)
    node_token = daemons[0].run("cat", "/var/lib/yamafs/secrets/node.token")
    (site.volume("yamafs-node-token") / "node.token").write_text(node_token)
    roll_out(nodes)
    wait_until(lambda: len(daemons[0].status()["nodes"]) == 3, "the nodes to register")
    daemons[0].run("yamafs", "format")
    token = daemons[1].run("yamafs", "token", "create", "me", "--role", "writer").strip()
    port = OBJECTS["Service", "yamafs-gateway"]["ports"][0]["port"]
    urls = [f"https://{pod.host.address}:{port}" for pod in gateways]
    store_sales(gateways[0], urls[0], token, verify=certificate)

    status = daemons[0].status()
    assert sorted(node["rack"] for node in status["nodes"]) == ["machine0", "machine1", "machine2"]
    (active,) = (one["address"] for one in status["daemons"] if one["role"] == "active")
    site.cluster.kill(active.partition(".")[0])
    wait_until(lambda: has_sales(gateways[1], urls[1], token, verify=certificate), "the standby to serve")
    site.cluster.kill(*(pod.name for pod in members))
    shutil.rmtree(site.cluster.folder / "volumes", ignore_errors=True)  # etcd sets aside 100 MiB a member.
