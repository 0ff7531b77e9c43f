"""The Compose stack, as far as it can be tried with no Docker engine."""

import os
import re
import shlex
from pathlib import Path

import yaml
from support import Check, as_user, is_listening, records_in, run, succeeds

STACK = Path("/run/check/deploy/compose")
COMPOSE = ["docker-compose", "--project-directory", STACK, "-f", STACK / "compose.yaml"]


class Compose(Check):
    def services(self) -> dict:
        """As Compose understands them, after the setup."""
        self.addCleanup((STACK / ".env").unlink)
        run(STACK / "setup")
        return yaml.safe_load(run(*COMPOSE, "config"))["services"]

    def host(self, service: dict) -> dict[str, str]:
        """Puts a service's files where its container has them, and gives its environment."""
        for volume in service["volumes"]:
            source, target = volume.split(":")[:2]
            os.makedirs(Path(target).parent, exist_ok=True)
            if source.startswith("/"):
                run("cp", "-rT", source, target)
            else:
                os.makedirs(target, exist_ok=True)
        return {"PATH": os.environ["PATH"], **service["environment"]}

    def test_it_has_no_password_of_its_own_and_every_service_is_pinned_and_watched(self):
        self.assertFalse(succeeds(*COMPOSE, "config"))
        services = self.services()
        secrets = re.findall(r"(?:PASSWORD|TOKEN)=(.+)", (STACK / ".env").read_text())
        self.assertEqual(len(secrets), len(set(secrets)))
        self.assertFalse(succeeds(STACK / "setup"))

        self.assertEqual(set(services), {"grafana", "influxdb", "meterd", "mosquitto"})
        images = re.findall(r"(?m)^FROM (\S+)", (STACK / "Dockerfile").read_text())
        images += [service["image"] for service in services.values() if "image" in service]
        for image in images:
            self.assertRegex(image, r":\d+\.\d+")
        for service in services.values():
            self.assertTrue(service["healthcheck"]["test"])
            for name, value in service["environment"].items():
                if name.endswith(("PASSWORD", "TOKEN")):
                    self.assertIn(value, secrets, name)

        grafana = services["grafana"]
        environment = self.host(grafana)
        (source,) = Path("/etc/grafana/provisioning/datasources").iterdir()
        self.assertLessEqual(set(re.findall(r"\$\{?(\w+)", source.read_text())), set(environment))
        (provider,) = Path("/etc/grafana/provisioning/dashboards").iterdir()
        dashboards = yaml.safe_load(provider.read_text())["providers"][0]["options"]["path"]
        home = Path(environment["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
        self.assertIn(home, Path(dashboards).iterdir())

    def test_its_demo_reaches_its_broker_which_keeps_a_gateway_to_its_own_topics(self):
        self.install()
        services = self.services()
        with open("/etc/hosts", "a") as hosts:
            hosts.write("\n127.0.0.1 influxdb mosquitto\n")

        def wait_until_healthy(name, process, environment):
            test = services[name]["healthcheck"]["test"].replace("$$", "$")
            variables = [f"{key}={value}" for key, value in environment.items()]
            process.wait_for("its health", lambda: succeeds("env", *variables, "sh", "-c", test))

        logins = self.host(services["mosquitto"])
        broker = self.start(*shlex.split(services["mosquitto"]["entrypoint"]), env=logins)
        broker.wait_for("its port", lambda: is_listening(1883))
        wait_until_healthy("mosquitto", broker, logins)
        reader = ["-u", "reader", "-P", logins["READER_PASSWORD"]]
        subscriber = self.start("mosquitto_sub", *reader, "-t", "meterd/#")

        # It stands in for InfluxDB 2, whose write API it has.
        self.start("victoria-metrics", "-httpListenAddr=127.0.0.1:8086", "-retentionPeriod=50y")
        environment = self.host(services["meterd"])
        (entry,) = re.findall(r"(?m)^ENTRYPOINT (.*)", (STACK / "Dockerfile").read_text())
        meterd = [*as_user("meterd"), *yaml.safe_load(entry)]
        self.assertIn(": ok", run(*meterd, "check", env=environment))
        demo = self.start(*meterd, *shlex.split(services["meterd"]["command"]), env=environment)
        demo.wait_for("a record", lambda: records_in(subscriber.lines(), stream="live"))
        wait_until_healthy("meterd", demo, environment)
        self.assertEqual(demo.stop(), 0)

        publish = ["mosquitto_pub", "-q", "1", "-r"]
        self.assertFalse(succeeds(*publish, "-t", "meterd/demo/note", "-m", "anonymous"))
        gateway = ["-u", "demo", "-P", logins["GATEWAY_PASSWORD"]]
        run(*publish, *gateway, "-t", "meterd/other/note", "-m", "another's")
        run(*publish, *gateway, "-t", "meterd/demo/note", "-m", "its own")
        subscriber.wait_for("the last message", lambda: "its own" in subscriber.lines())
        self.assertNotIn("another's", subscriber.lines())
