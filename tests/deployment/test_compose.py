import configparser
import graphlib
import re

import yaml

from tests.deployment.site import CONF, Container, has_sales, image, stage, store_sales
from tests.support.cluster import CHECKOUT, PATIENCE_S, wait_until

COMPOSE = yaml.safe_load((CONF / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]


def test_the_image_is_built_from_all_that_the_package_needs():
    setup = configparser.ConfigParser()
    setup.read(CHECKOUT / "setup.cfg")
    packages = setup["options.packages.find"]["include"].replace("*", "").split()
    copied = {source for step, text in stage("build") if step == "COPY" for source in text.split()[:-1]}
    assert copied == {*packages, "pyproject.toml", "setup.cfg", "README.md"}
    extras = re.search(r'"\.\[(.*)\]"', dict(stage("build"))["RUN"])[1].split(",")
    assert set(extras) <= set(setup["options.extras_require"])


def container(site, name):
    service = SERVICES[name]
    command, env = image(service["image"])
    mounts = {}
    for volume, path, *_ in (entry.split(":") for entry in service["volumes"]):
        assert volume in COMPOSE["volumes"]
        mounts[path] = site.volume(volume)
    made = Container(
        site, name, service.get("command", command), env | service.get("environment", {}), mounts
    )
    site.publish(made, name)
    return made


def up(containers):
    needs = {name: service.get("depends_on", {}) for name, service in SERVICES.items()}
    processes = {}
    for name in graphlib.TopologicalSorter(needs).static_order():
        for other, need in needs[name].items():
            if need["condition"] == "service_healthy":
                check = SERVICES[other]["healthcheck"]["test"][1:]
                wait_until(
                    lambda other=other, check=check: containers[other].run(*check), f"{other}'s health"
                )
            else:
                assert processes[other].wait(PATIENCE_S) == 0
        processes[name] = containers[name].start()


def test_the_services_make_a_system_that_outlives_its_containers(site):
    containers = {name: container(site, name) for name in SERVICES}
    daemon, gateway = containers["daemon"], containers["gateway"]
    up(containers)
    wait_until(lambda: len(daemon.status()["nodes"]) == 3, "the nodes to register")
    daemon.run("yamafs", "format")
    token = daemon.run("yamafs", "token", "create", "me", "--role", "admin").strip()
    url = f"https://127.0.0.1:{SERVICES['gateway']['ports'][0].rpartition(':')[2]}"
    certificate = site.volume("gateway") / "gateway.pem"
    wait_until(lambda: gateway.http("GET", f"{url}/readyz", verify=certificate).ok, "the gateway")
    store_sales(gateway, url, token, verify=certificate)

    handed_out = certificate.read_text()
    assert [site.cluster.stop(name) for name in reversed(SERVICES)] == [0] * len(SERVICES)
    up(containers)
    wait_until(lambda: has_sales(gateway, url, token, verify=certificate), "the file to be back")
    assert certificate.read_text() == handed_out
